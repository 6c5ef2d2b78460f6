#include "assembly/matrices.cuh"
#include "spaces/sweep.cuh"

// One row of the P1 matrix, gathered from the star of its vertex. The diagonal comes first, then
// the columns as they are met, then padding: zeros in the diagonal's column.
template <int D, int N, int K, int STORED>
KERNEL assemble_rows(Index turn, In<int> sweep, In<int> vertices, In<int> star_starts,
                     In<int> stars, In<int> dofs, In<double> factors, In<double> reference,
                     In<int> places,
                     In<double> stored, In<bool> is_free, double damping, In<int> starts,
                     Out<int> columns, Out<double> values, Out<double> weights) {
  const Index row = in_sweep(sweep, turn);
  const int vertex = vertices[row], first = starts[row], last = starts[row + 1];
  for (int k = first; k < last; ++k) columns[k] = vertex, values[k] = 0;
  // By a hash of the column: where it was last put, or 0 if it is surely new. This spares searches.
  constexpr int BITS = D == 3 ? 8 : 6;
  unsigned char hints[1 << BITS] = {};
  int size = 1;
  double diagonal = 0;
  for (int s = star_starts[vertex]; s < star_starts[vertex + 1]; ++s) {
    const Index cell = stars[s] / N;
    const int i = stars[s] % N;
    const ElementMatrix<N, K, STORED> matrix(cell, factors, reference, places, stored);
    diagonal += matrix(i, i);
    UNROLL for (int step = 1; step <= D; ++step) {
      const int j = (i + step) % (D + 1), column = dofs[cell * N + j];
      unsigned char& hint = hints[column * 2654435761u >> (32 - BITS)];
      int at = hint + (hint == 0) * size;
      if ((columns[first + hint] != column) & (hint != 0))
        for (at = 1; at < size && columns[first + at] != column;) ++at;
      if (first + at == last) continue;  // only where cells overlap; the smoother can bear it
      size += at == size;
      hint = at < 255 ? at : 255;
      columns[first + at] = column;
      values[first + at] += matrix(i, j);
    }
  }
  values[first] = diagonal;
  double norm = 0;
  for (int k = first; k < last; ++k) norm += fabs(values[k]);
  weights[row] = is_free[vertex] ? damping / norm : 0;
}
