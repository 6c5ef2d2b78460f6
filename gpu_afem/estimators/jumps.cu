// h Σ_E weight ‖facet residual‖² for each cell. See jumps.py.

// A facet takes the smaller weight of its two cells.
template <int WEIGHTED> DEVICE double facet_weight(In<double> weights, Index cell, Index other) {
  return !WEIGHTED ? 1 : weights[cell] < weights[other] ? weights[cell] : weights[other];
}

// A trace has F numbers, those of all equations together. There are so many `cells`.
template <int D, int F, int WEIGHTED, int REGIONS>
KERNEL simplex_jumps(Index cell, int cells, In<int> neighbours, In<double> traces, In<double> boundary,
                     In<double> weights, In<double> sizes, In<int> regions, Out<double> out) {
  const int* later = neighbours + (cell < cells - 32 ? 32 * (D + 1) : 0);
  double sum = 0;
  UNROLL for (int facet = 0; facet <= D; ++facet) {
    const Index slot = cell * (D + 1) + facet, neighbour = neighbours[slot];
    const Index other = neighbour < 0 ? cell : neighbour / (D + 1);
    PREFETCH(traces + Index(later[slot] < 0 ? 0 : later[slot]) * F);
    double square = neighbour < 0 ? boundary[-1 - neighbour] : 0;
    if (neighbour >= 0 && (!REGIONS || regions[cell] != regions[other]))
      for (int f = 0; f < F; ++f) {
        const double jump = traces[slot * F + f] + traces[neighbour * F + f];
        square += jump * jump;
      }
    sum += square * facet_weight<WEIGHTED>(weights, cell, other);
  }
  out[cell] = sizes[cell] * sum;
}

// Corner k of a box's facet, as a corner of the box.
DEVICE int box_corner(int facet, int k) {
  const int axis = facet >> 1;
  return (k & ((1 << axis) - 1)) | (facet & 1) << axis | k >> axis << (axis + 1);
}

// The squared jump on each inner facet but the coarse side of a hanging one, where it is 0.
template <int D, int E, int F, int WEIGHTED>
KERNEL box_jumps(Index cell, In<int> neighbours, In<double> traces, In<double> boundary,
                 In<double> weights, In<double> areas, In<int> cells, In<int> parents,
                 In<int> lineage, In<double> turns, Out<double> squares) {
  constexpr int V = 1 << D;
  UNROLL_IF(D == 2) for (int facet = 0; facet < 2 * D; ++facet) {
    const Index slot = cell * 2 * D + facet, neighbour = neighbours[slot];
    const Index other = neighbour < 0 ? cell : neighbour / (2 * D);
    const int finer = (lineage[cell] >> D) - (lineage[other] >> D);
    double square = neighbour < 0 ? boundary[-1 - neighbour] : 0;
    if (neighbour >= 0 && finer >= 0) {
      const int* own = (finer ? parents : cells) + cell * V;
      int part = 0, first = 0, second = 0;
      UNROLL for (int k = 0; k < V / 2; ++k) {
        const int vertex = cells[other * V + box_corner(neighbour % (2 * D), k)];
        part += finer * (k + 1) * (box_corner(facet, k) == (lineage[cell] & (V - 1)));
        first += k * (vertex == own[box_corner(facet, 0)]);
        second += k * (vertex == own[box_corner(facet, 1)]);
      }
      const double* turn = turns + Index((part * V / 2 + first) * V / 2 + second) * F * F;
      for (int e = 0; e < E; ++e)
        for (int f = 0; f < F; ++f) {
          double jump = traces[(slot * E + e) * F + f];
          for (int g = 0; g < F; ++g) jump += turn[f * F + g] * traces[(neighbour * E + e) * F + g];
          square += jump * jump;
        }
      square /= areas[cell * D + facet / 2];
    }
    squares[slot] = square * facet_weight<WEIGHTED>(weights, cell, other);
  }
}

// The coarse side of a hanging facet gets the sum of the fine ones, which are siblings.
template <int D>
KERNEL sum_box_jumps(Index cell, In<int> neighbours, In<int> lineage, In<double> squares,
                     In<double> sizes, Out<double> out) {
  constexpr int V = 1 << D;
  double sum = 0;
  UNROLL for (int facet = 0; facet < 2 * D; ++facet) {
    const int neighbour = neighbours[cell * 2 * D + facet];
    sum += squares[cell * 2 * D + facet];
    if (neighbour < 0 || lineage[neighbour / (2 * D)] >> D <= lineage[cell] >> D) continue;
    const int side = neighbour % (2 * D);
    UNROLL for (int k = 0; k < V / 2; ++k) {
      Index fine = neighbour / (2 * D);
      UNROLL for (int j = 0; j < D - 1; ++j) {
        const int axis = j + (j >= side / 2);
        if (k >> j & 1) fine = neighbours[fine * 2 * D + 2 * axis + 1 - (lineage[fine] >> axis & 1)] / (2 * D);
      }
      sum += squares[fine * 2 * D + side];
    }
  }
  out[cell] = sizes[cell] * sum;
}
