#include "forms/matrices.cuh"
#include "spaces/sweep.cuh"

// One row of blocks of the matrix of a cell's first W basis functions, gathered from the star of its
// dof. The diagonal comes first, then the columns as they are met, then padding: zeros in the
// diagonal's column. `slots` is the length of `stars`.
template <int W, int N, int M, int K, int STORED>
KERNEL assemble_rows(Index turn, int slots, In<int> sweep, In<int> chosen, In<int> star_starts, In<int> stars,
                     In<int> dofs, In<double> factors, In<double> reference, In<int> places,
                     In<double> stored, In<bool> is_free, double damping, In<int> starts,
                     Out<int> all_columns, Out<double> all_values, Out<double> weights) {
  constexpr int B = M * M, AHEAD = M == 1 && !STORED ? 24 : 2;  // cells to prefetch, also of the next stars
  const Index row = in_sweep(sweep, turn);
  const int dof = chosen[row], end = star_starts[dof + 1], ahead = end < slots - AHEAD ? AHEAD : 0;
  const unsigned length = starts[row + 1] - starts[row];
  int* columns = all_columns + starts[row];
  double* values = all_values + Index(starts[row]) * B;
  for (unsigned k = 0; k < length; ++k) {
    columns[k] = dof;
    UNROLL for (int b = 0; b < B; ++b) values[k * B + b] = 0;
  }
  // By a hash of the column: where it was last put, or 0 if it is surely new. This spares searches.
  constexpr int BITS = W > 3 ? 8 : 6;
  unsigned char hints[1 << BITS] = {};
  unsigned size = 1;
  double diagonal[B] = {};
  for (Index s = star_starts[dof]; s < end; ++s) {
    const Index cell = unsigned(stars[s]) / N, next = unsigned(stars[s + ahead]) / N;
    const unsigned i = unsigned(stars[s]) % N;
    PREFETCH(dofs + next * N);
    ElementMatrix<N, M, K, STORED>::prefetch(next, W, factors, places, stored);
    const ElementMatrix<N, M, K, STORED> matrix(cell, factors, reference, places, stored);
    matrix.add_block(i, i, diagonal);
    UNROLL_IF(M == 1) for (int step = 1; step < W; ++step) {
      const unsigned j = i + step < W ? i + step : i + step - W;
      const int column = dofs[cell * N + j];
      unsigned char& hint = hints[column * 2654435761u >> (32 - BITS)];
      unsigned at = hint + (hint == 0) * size;
      if ((columns[hint] != column) & (hint != 0))
        for (at = 1; at < size && columns[at] != column;) ++at;
      if (at == length) continue;  // only where cells overlap; the smoother can bear it
      size += at == size;
      hint = at < 255 ? at : 255;
      columns[at] = column;
      matrix.add_block(i, j, values + at * B);
    }
  }
  double norms[M] = {};
  UNROLL for (int b = 0; b < B; ++b) values[b] = diagonal[b];
  for (unsigned k = 0; k < length; ++k) UNROLL for (int b = 0; b < B; ++b) norms[b / M] += fabs(values[k * B + b]);
  UNROLL for (int c = 0; c < M; ++c) weights[row * M + c] = is_free[dof * M + c] ? damping / norms[c] : 0;
}
