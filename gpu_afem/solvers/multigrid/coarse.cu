// The dense solve at the bottom of the multigrid. Rows and columns that are not free are those of
// the identity.
#include "backend/teams.cuh"

KERNEL densify_rows(Index row, Index size, In<int> starts, In<int> columns, In<double> values,
                    In<bool> is_free, Out<double> dense) {
  double* out = dense + row * size;
  for (Index j = 0; j < size; ++j) out[j] = j == row && !is_free[row];
  for (int k = starts[row]; k < starts[row + 1]; ++k)
    if (is_free[row] && is_free[columns[k]]) out[columns[k]] += values[k];
}

// A team takes TILE rows. It reads the symmetric matrix by columns, so that neighbouring threads, or
// SIMD lanes, read neighbouring memory.
template <int TILE>
KERNEL multiply_dense(Team team, Index size, In<double> dense, In<bool> is_free, In<double> x,
                      Out<double> out) {
  SHARED double sums[TILE];
  const Index first = team.item * TILE;
  const int count = size - first < TILE ? size - first : TILE;
  team.each(count, [&](int i) { sums[i] = 0; });
  for (Index j = 0; j < size; ++j) team.each(count, [&](int i) { sums[i] += dense[j * size + first + i] * x[j]; });
  team.each(count, [&](int i) { out[first + i] = is_free[first + i] ? sums[i] : 0; });
}
