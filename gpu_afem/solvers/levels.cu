// The sweeps of one P1 level. See levels.py.

#include "backend/sparse.cuh"

KERNEL smooth_down(Index row, In<int> vertices, In<double> weights, In<double> residual,
                   Out<double> smoothed) {
  smoothed[vertices[row]] = weights[row] * residual[vertices[row]];
}

KERNEL update_residual(Index row, In<int> vertices, int entries, In<int> starts, In<int> columns,
                       In<double> values, In<double> smoothed, Out<double> residual) {
  residual[vertices[row]] -= row_product(row, entries, starts, columns, values, smoothed);
}

// Only the first `ends` rows, which are old vertices, gather; and only from new ones.
template <int W>
KERNEL restrict_residual(Index row, int ends, int old, In<int> vertices, In<double> weights,
                         In<int> starts, In<int> slots, In<double> shares, Out<double> smoothed,
                         Out<double> residual, Out<double> kept) {
  const int vertex = vertices[row];
  kept[row] = smoothed[vertex] + weights[row] * residual[vertex];
  smoothed[vertex] = 0;
  if (row >= ends) return;
  double sum = 0;
  for (int k = starts[row]; k < starts[row + 1]; ++k)
    sum += shares[slots[k]] * residual[old + slots[k] / W];
  residual[vertex] += sum;
}

KERNEL smooth_up(Index row, In<double> weights, int entries, In<int> starts, In<int> columns,
                 In<double> values, In<double> z, Out<double> kept) {
  kept[row] -= weights[row] * row_product(row, entries, starts, columns, values, z);
}

KERNEL add_correction(Index row, In<int> vertices, In<double> kept, Out<double> z) {
  z[vertices[row]] += kept[row];
}
