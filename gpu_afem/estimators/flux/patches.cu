// The patch problems of the equilibration. See patches.py.

#include "backend/teams.cuh"
#include "estimators/flux/fronts.cuh"
#include "spaces/geometry.cuh"

// The order in which the cells of a patch join, and how much work space it needs. The next cell is
// the one with the most neighbours that have joined, and of those the one that was reached first.
template <int D, int N, int U, int F>
KERNEL plan_flux_patches(Index turn, In<int> sweep, In<int> starts, In<int> stars, In<int> neighbours,
                         In<bool> is_open, Scratch<int> notes, Scratch<int> plans, Scratch<Index> needs) {
  constexpr int W = D + 1, LINK = 1 << 28;
  const int first = starts[in_sweep(sweep, turn)], size = starts[in_sweep(sweep, turn) + 1] - first;
  const int* star = stars + first;
  // `codes` has those of the waiting cells. A score is -1 once its cell has joined.
  int *codes = notes + Index(first) * (W + 3), *scores = codes + size * W, *is_taken = scores + size;
  bool is_fixed = false;  // whether the vertex lies on an open facet
  for (int s = 0; s < size; ++s)
    UNROLL for (int i = 0; i < W; ++i)
      if (const int neighbour = neighbours[star[s] / N * W + i]; neighbour < 0 && i != star[s] % N) is_fixed |= is_open[-1 - neighbour];
  for (int s = 0; s < size; ++s) {
    scores[s] = is_taken[2 * s] = is_taken[2 * s + 1] = 0;
    UNROLL for (int i = 0; i < W; ++i) {
      const int neighbour = neighbours[star[s] / N * W + i];
      const bool is_exit = is_fixed && neighbour < 0 && is_open[-1 - neighbour];
      codes[s * W + i] = is_exit ? EXIT : KNOWN, scores[s] |= is_exit;
    }
  }

  int top = 0, most = 0;
  Index kept = 0;
  NO_UNROLL for (int k = 0; k < size; ++k) {
    int best = 0, s = 0;
    for (int t = 0; t < size; ++t) best = scores[t] > best ? scores[t] : best;
    while (scores[s] != best) ++s;
    Step<D>& step = reinterpret_cast<Step<D>*>(plans)[first + k];
    scores[s] = -1, step.slot = star[s];
    UNROLL for (int i = 0; i < W; ++i)
      if ((step.codes[i] = codes[s * W + i]) % 4 == LEAVES) is_taken[step.codes[i] / 4] = false;
    NO_UNROLL for (int i = 0; i < W; ++i) {
      const int neighbour = neighbours[star[s] / N * W + i];
      if (neighbour < 0 || i == star[s] % N || step.codes[i] != KNOWN) continue;
      int place = 0, t = 0;
      while (is_taken[place]) ++place;
      for (int left = size; left > 1; left -= left / 2) t += (star[t + left / 2] < (neighbour / W + 1) * N) * (left / 2);
      is_taken[place] = true, top = place < top ? top : place + 1;
      step.codes[i] = ENTERS + 4 * place, codes[t * W + neighbour % W] = LEAVES + 4 * place;
      scores[t] += scores[t] < LINK ? LINK + 2 * (size - k) : LINK;
    }
    step.top = top, most = top > most ? top : most, kept += kept_size<D, U, F>(step);
    while (top && !is_taken[top - 1]) --top;
  }
  needs[turn] = fixed_size<D, U, F>(matrix_size<D, F>(most)) + kept;
}

// σ·n on a facet of the boundary, in the patch of one of its corners.
template <int D, int F>
DEVICE const double* known_values(Index cell, int corner, int facet, In<int> cells, In<int> neighbours, In<double> prescribed) {
  int place = 0;  // among the facet's sorted vertices
  UNROLL for (int j = 0; j <= D; ++j) place += j != facet && cells[cell * (D + 1) + j] < cells[cell * (D + 1) + corner];
  return prescribed + (Index(-1 - neighbours[cell * (D + 1) + facet]) * D + place) * F;
}

// The solve of one patch by a team. Column 0 of the matrix holds minus the load, so that x[0] = 1
// makes every equation homogeneous. The front keeps its lower triangle, and the pivots' rows lie
// below it.
template <int D, int N, int U, int F, int T> struct Front {
  static constexpr int W = D + 1, K = D * W / 2, V = W * F, B = U - V, C = PADDED<U + 1>;
  struct Places {     // of a cell's values on its facets
    int column[V];    // 0 if the value is known
    int former[V];    // by pivot: its column before the step, or 0
    double share[V];  // its sign, or the known value
  };

  Team team;
  Places& places;
  int n;                     // the size of the matrix
  double *matrix, *x, *own;  // `own` (B, C) has a cell's rows of bubbles, with minus the load in column U
  int front, pivots, width;  // of the current step
  bool has_data;             // whether its cell may have known values other than 0

  METHOD Front(Team team, Places& places, int top, double* work)
      : team(team), places(places), n(matrix_size<D, F>(top)), matrix(work), x(work + Index(n) * n), own(x + n) {
    team.each((n + 1) * n, [=](int k) { work[k] = k == n * n; });
  }

  METHOD double* pivot_row(int r) const { return matrix + (n - PADDED<V + 1> + r) * n; }
  METHOD double* row_of(int column) const { return column < front ? matrix + column * n : pivot_row(column - front); }
  METHOD double& in_front(int first, int f, int j) const {  // in row first + f, by symmetry
    const int i = first + f;
    return j >= first + F ? matrix[j * n + i] : j < first ? matrix[i * n + j] : matrix[i > j ? i * n + j : j * n + i];
  }
  static METHOD Wide& wide(double* row, int chunk) { return reinterpret_cast<Wide*>(row)[chunk]; }

  METHOD void locate(const Step<D>& step, In<int> cells, In<int> neighbours, In<int> ranks, In<double> prescribed) {
    constexpr int CODES = 1 << (D * (D - 1) / 2);
    const Index cell = step.slot / N, corner = step.slot % N;
    front = front_columns<F>(step.top), pivots = pivot_count<D, F>(step), width = front + padded(pivots);
    has_data = false;
    UNROLL for (int i = 0; i < W; ++i) has_data |= step.codes[i] == KNOWN && i != corner;
    team.each(W, [&](int i) {
      const int role = step.codes[i] % 4, first = 1 + step.codes[i] / 4 * F, is_unknown = role != KNOWN;
      const int* rank = ranks + (i * CODES + facet_order_code<D>(cells, cell, i)) * F;
      int pivot = 0;
      UNROLL for (int j = 0; j < W; ++j) pivot += ((j < i) & (step.codes[j] % 4 >= LEAVES)) * F;
      const int column = role == ENTERS ? first : front + pivot;
      UNROLL for (int f = 0; f < F; ++f) {
        places.column[i * F + f] = is_unknown * (column + rank[f]);
        places.share[i * F + f] = is_unknown - 2 * (role == LEAVES);
        if (role >= LEAVES) places.former[pivot + f] = (role == LEAVES) * (first + f);
      }
      if (is_unknown || i == corner) return;
      const double* values = known_values<D, F>(cell, corner, i, cells, neighbours, prescribed);
      UNROLL for (int f = 0; f < F; ++f) places.share[i * F + f] = values[rank[f]];
    });
    team.sync();
  }

  // Move the rows and columns of the facets that leave from the front to the pivots.
  METHOD void take_pivots() {
    team.each(pivots, width / WIDTH, [&](int r, int chunk) { wide(pivot_row(r), chunk) = Wide{}; });
    team.sync();
    NO_UNROLL for (int r = 0; r < pivots - 1; r += F)
      if (const int g = places.former[r])
        team.each(front, [&](int c) { UNROLL for (int f = 0; f < F; ++f) pivot_row(r + f)[c] = in_front(g, f, c); });
    team.sync();
    NO_UNROLL for (int r = 0; r < pivots - 1; r += F)
      if (const int g = places.former[r]) {
        team.each(front, [&](int c) { UNROLL for (int f = 0; f < F; ++f) in_front(g, f, c) = 0; });
        team.each(pivots - 1, [&](int t) {
          UNROLL for (int f = 0; f < F; ++f) pivot_row(t)[front + r + f] = pivot_row(t)[g + f], pivot_row(t)[g + f] = 0;
        });
      }
  }

  static METHOD Wide mass(const double* metric, In<double> masses, int row, int chunk) {
    Wide sum = {};
    UNROLL for (int k = 0; k < K; ++k) sum += reinterpret_cast<const Wide*>(masses + (k * T + row) * T)[chunk] * metric[k];
    return sum;
  }

  // The bubbles' rows go to `own`, each without the later bubbles, and to `kept` with unit pivots.
  METHOD void reduce_bubbles(const double* metric, In<double> masses, const double* load, double* kept) {
    team.each(B, (U + WIDTH - 1) / WIDTH, [&](int b, int chunk) { wide(own + b * C, chunk) = mass(metric, masses, V + b, chunk); });
    team.sync();
    team.each(B, C - U, [&](int b, int c) { own[b * C + U + c] = c ? 0 : -load[V + b]; });
    NO_UNROLL for (int b = B - 1; b >= 0; --b) {
      team.sync();
      const double *row = own + b * C, inverse = 1 / row[V + b];
      team.each(C / WIDTH, [&](int chunk) {
        const Wide scaled = wide(kept + b * C, chunk) = wide(own + b * C, chunk) * inverse;
        NO_UNROLL for (int j = 0; j < b; ++j) wide(own + j * C, chunk) -= scaled * row[V + j];
      });
    }
    team.sync();
  }

  // Add the cell's matrix on its facets, without the bubbles, and its multiplier.
  METHOD void add_cell(const double* metric, In<double> masses, const double* load, double* bubbles,
                       In<double> outflows, double net) {
    constexpr int CHUNKS = (V + WIDTH - 1) / WIDTH;
    team.each(V, [&](int j) {
      if (!places.column[j]) return;
      double *row = row_of(places.column[j]), sign = places.share[j], sum = -load[j], terms[CHUNKS * WIDTH];
      NO_UNROLL for (int b = 0; b < B; ++b) sum -= own[b * C + j] * bubbles[b * C + U];
      UNROLL_ON_DEVICE_IF(false) for (int chunk = 0; chunk < CHUNKS; ++chunk) {
        Wide term = mass(metric, masses, j, chunk);
        UNROLL_IF(B <= 3) for (int b = 0; b < B; ++b) term -= wide(bubbles + b * C, chunk) * own[b * C + j];
        wide(terms, chunk) = term;
      }
      NO_UNROLL for (int i = 0; i < V; i += F)
        if (const double factor = sign * places.share[i]; places.column[i])
          UNROLL for (int f = 0; f < F; ++f) row[places.column[i + f]] += factor * terms[i + f];
        else if (has_data)
          UNROLL for (int f = 0; f < F; ++f) sum += places.share[i + f] * terms[i + f];
      row[0] += sign * sum;
      if (!pivots) return;
      pivot_row(pivots - 1)[places.column[j]] = sign * outflows[j % F];
      if (places.column[j] >= front) row[front + pivots - 1] = sign * outflows[j % F];
    });
    if (pivots && team.rank() == 0) {
      NO_UNROLL for (int j = 0; j < V * has_data; ++j) net -= places.column[j] ? 0 : places.share[j] * outflows[j % F];
      pivot_row(pivots - 1)[0] = -net;
    }
    team.sync();
  }

  // Eliminate R pivots from each other and from the later ones. Each thread factorises their block.
  template <int R> METHOD void reduce(int first, double* kept) {
    double factor[R][R], inverse[R];
    UNROLL for (int t = 0; t < R; ++t) UNROLL for (int c = t; c < R; ++c) factor[t][c] = pivot_row(first + t)[front + first + c];
    UNROLL for (int t = 0; t < R; ++t) {
      inverse[t] = factor[t][t] == 0 ? 0 : 1 / factor[t][t];
      UNROLL_ON_DEVICE_IF(R <= 6) for (int r = t + 1; r < R; ++r) {
        const double multiplier = factor[t][r] * inverse[t];
        UNROLL_ON_DEVICE_IF(R <= 6) for (int c = r; c < R; ++c) factor[r][c] -= multiplier * factor[t][c];
        factor[t][r] = multiplier;
      }
    }
    team.sync();
    team.each(width / WIDTH, [&](int chunk) {
      Wide rows[R];
      UNROLL for (int t = 0; t < R; ++t) {
        rows[t] = wide(pivot_row(first + t), chunk);
        UNROLL for (int r = 0; r < t; ++r) rows[t] -= rows[r] * factor[r][t];
        wide(pivot_row(first + t), chunk) = rows[t], wide(kept + (first + t) * width, chunk) = rows[t] * inverse[t];
      }
    });
    team.sync();
    team.each(pivots - first - R, width / WIDTH, [&](int later, int chunk) {
      Wide sum = {};
      UNROLL for (int r = 0; r < R; ++r) sum += wide(pivot_row(first + r), chunk) * kept[(first + r) * width + front + first + R + later];
      wide(pivot_row(first + R + later), chunk) -= sum;
    });
    team.sync();
  }

  // The pivots' rows go to `kept`, each divided by its pivot.
  METHOD void eliminate(double* kept) {
    if (!pivots) return;
    NO_UNROLL for (int first = 0; first < pivots - 1; first += F) reduce<F>(first, kept);
    reduce<1>(pivots - 1, kept);
    // The front is updated in tiles of four rows and two chunks. The last ones reach above it.
    team.each(front / LANES, (front / WIDTH + 1) / 2, [&](int tile, int pair) {
      if (2 * pair * WIDTH >= (tile + 1) * LANES) return;
      Wide left[LANES] = {}, right[LANES] = {};
      double *row = pivot_row(0) + 2 * pair * WIDTH, *multipliers = kept + tile * LANES;
      NO_UNROLL for (int r = 0; r < pivots; ++r, row += n, multipliers += width)
        EACH_LANE left[lane] += wide(row, 0) * multipliers[lane], right[lane] += wide(row, 1) * multipliers[lane];
      row = matrix + tile * LANES * n + 2 * pair * WIDTH;
      EACH_LANE wide(row + lane * n, 0) -= left[lane], wide(row + lane * n, 1) -= right[lane];
    });
    team.sync();
  }

  // From x on the front after a step: the flux on its cell, and x on the front before it.
  METHOD void substitute(double* bubbles, double* kept, double* piece) {
    team.each(pivots, [&](int t) { x[front + t] = -product(kept + t * width, x, front); });
    team.sync();
    for (int t = pivots - 2; t >= 0 && team.rank() == 0; --t)
      for (int r = pivots - 1; r > t; --r) x[front + t] -= kept[t * width + front + r] * x[front + r];
    team.sync();
    team.each(C, [&](int j) { own[j] = j < V ? places.share[j] * x[places.column[j]] : j == U; });
    team.sync();
    NO_UNROLL for (int b = V; b < U && team.rank() == 0; ++b) own[b] = -product(bubbles + (b - V) * C, own, C);
    team.sync();
    team.each(U, [&](int j) { piece[j] = own[j]; });
    team.each(pivots - 1, [&](int t) { if (places.former[t]) x[places.former[t]] = x[front + t]; });
    team.sync();
  }

  static METHOD double product(double* a, double* b, int size) {
    Wide sums = {};
    for (int chunk = 0; chunk < size / WIDTH; ++chunk) sums += wide(a, chunk) * wide(b, chunk);
    double sum = 0;
    UNROLL for (int lane = 0; lane < WIDTH; ++lane) sum += LANE_OF(sums, lane);
    return sum;
  }
};

// Each team solves the patches of a run of `length` vertices in its own work space.
template <int D, int N, int U, int F, int T>
KERNEL solve_flux_patches(Team team, int first_run, int length, int vertices, In<int> sweep,
                          In<Index> offsets, In<int> starts, In<int> stars, In<int> plans, In<int> cells,
                          In<int> neighbours, In<bool> is_open, In<double> shares, In<int> ranks,
                          In<double> masses, In<double> outflows, In<double> metrics,
                          In<double> prescribed, Scratch<double> all_work, Out<double> pieces) {
  using Patch = Front<D, N, U, F, T>;
  SHARED typename Patch::Places places;
  const Index run = first_run + team.item;
  double* work = all_work + (offsets[run] - offsets[first_run]);
  const auto piece_of = [=](int slot) { return pieces + (Index(slot / N) * (D + 1) + slot % N) * (U + 1); };
  NO_UNROLL for (Index turn = run * length; turn < (run + 1) * length && turn < vertices; ++turn) {
    const int first = starts[in_sweep(sweep, turn)], size = starts[in_sweep(sweep, turn) + 1] - first;
    const Step<D>* steps = reinterpret_cast<const Step<D>*>(plans) + first;
    int top = 0;
    for (int k = 0; k < size; ++k) top = steps[k].top > top ? steps[k].top : top;
    Patch patch(team, places, top, work);

    double surplus = 0, volume = 0;  // a closed patch starts without a pivot
    NO_UNROLL for (int k = 0; k < size * !pivot_count<D, F>(steps[0]); ++k) {
      const Index cell = steps[k].slot / N;
      surplus += piece_of(steps[k].slot)[U], volume += shares[cell];
      NO_UNROLL for (int i = 0; i <= D; ++i) {
        if (steps[k].codes[i] != KNOWN || i == steps[k].slot % N) continue;
        const double* values = known_values<D, F>(cell, steps[k].slot % N, i, cells, neighbours, prescribed);
        const int* rank = ranks + ((i << D * (D - 1) / 2) + facet_order_code<D>(cells, cell, i)) * F;
        for (int f = 0; f < F; ++f) surplus -= outflows[f] * values[rank[f]];
      }
    }
    const double excess = volume ? surplus / volume : 0;

    double* kept = work + fixed_size<D, U, F>(patch.n);
    NO_UNROLL for (int k = 0; k < size; kept += kept_size<D, U, F>(steps[k++])) {
      const Index cell = steps[k].slot / N;
      const double* load = piece_of(steps[k].slot);
      patch.locate(steps[k], cells, neighbours, ranks, prescribed);
      patch.take_pivots();
      double metric[Patch::K];
      UNROLL for (int i = 0; i < Patch::K; ++i) metric[i] = metrics[cell * Patch::K + i];
      patch.reduce_bubbles(metric, masses, load, kept);
      patch.add_cell(metric, masses, load, kept, outflows, load[U] - excess * shares[cell]);
      patch.eliminate(kept + Patch::B * Patch::C);
    }
    NO_UNROLL for (int k = size - 1; k >= 0; --k) {
      kept -= kept_size<D, U, F>(steps[k]);
      patch.locate(steps[k], cells, neighbours, ranks, prescribed);
      patch.substitute(kept, kept + Patch::B * Patch::C, piece_of(steps[k].slot));
    }
  }
}
