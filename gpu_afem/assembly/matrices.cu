// Element matrices: making them, and applying their sum.

#include "assembly/samples.cuh"
#include "assembly/matrices.cuh"
#include "spaces/sweep.cuh"

constexpr double SLIGHT = 0.0123;  // as in matrices.py

template <int D, int DIFFUSION, int SIZE, int CONVECTION, int REACTION>
KERNEL cell_factors(Index cell, In<double> points, In<int> cells,
                    In<double> diffusion, In<double> convection, In<double> reaction,
                    Out<double> factors) {
  const Simplex<D> map = simplex<D>(points, cells, cell);
  double pushed[D];
  Index k = cell * (D * (D + 1) / 2 + (CONVECTION ? D : 0) + (REACTION ? 1 : 0));
  UNROLL for (int a = 0; a < D; ++a) {
    diffuse<D, SIZE>(sample<DIFFUSION, 1, SIZE>(diffusion, cell, 0), map.gradient[a], pushed);
    UNROLL for (int b = a; b < D; ++b)
      factors[k++] = map.volume * inner<D>(pushed, map.gradient[b]);
  }
  if (CONVECTION) {
    map.to_cell(sample<CONVECTION, 1, D>(convection, cell, 0), pushed);
    UNROLL for (int a = 0; a < D; ++a) factors[k++] = map.volume * pushed[a];
  }
  if (REACTION) factors[k] = map.volume * *sample<REACTION, 1, 1>(reaction, cell, 0);
}

template <int D, int N, int Q, int DIFFUSION, int SIZE, int CONVECTION, int REACTION>
KERNEL cell_matrices(Index cell, In<double> points, In<int> cells, In<double> weights,
                     In<double> values, In<double> along, In<double> diffusion,
                     In<double> convection, In<double> reaction, Out<double> out) {
  const Simplex<D> map = simplex<D>(points, cells, cell);
  NO_UNROLL for (int j = 0; j < N; ++j) {
    double column[N] = {};
    NO_UNROLL for (int q = 0; q < Q; ++q) {
      double derivative[D], gradient[D], flux[D], pulled[D], rest = 0;
      UNROLL for (int a = 0; a < D; ++a) derivative[a] = weights[q] * along[(q * D + a) * N + j];
      map.to_space(derivative, gradient);
      diffuse<D, SIZE>(sample<DIFFUSION, Q, SIZE>(diffusion, cell, q), gradient, flux);
      map.to_cell(flux, pulled);
      if (CONVECTION) rest += inner<D>(sample<CONVECTION, Q, D>(convection, cell, q), gradient);
      if (REACTION) rest += *sample<REACTION, Q, 1>(reaction, cell, q) * weights[q] * values[q * N + j];
      for (int i = 0; i < N; ++i) {
        UNROLL for (int a = 0; a < D; ++a) column[i] += pulled[a] * along[(q * D + a) * N + i];
        if (CONVECTION || REACTION) column[i] += rest * values[q * N + i];
      }
    }
    for (int i = 0; i < N; ++i) out[(cell * N + j) * N + i] = map.volume * column[i];
  }
}

// V > 0 treats the constant function apart: see `Constant` in matrices.py.
template <int N, int K, int STORED, int V>
KERNEL apply_cells(Index cell, In<double> factors, In<double> reference, In<int> places,
                   In<double> stored, int has_image, In<double> image, int is_symmetric,
                   In<int> dofs, In<double> x, Out<double> out) {
  const ElementMatrix<N, K, STORED> matrix(cell, factors, reference, places, stored);
  constexpr int R = PADDED<N> / LANES;
  const Lanes* columns = reinterpret_cast<const Lanes*>(reference);
  double local[N];
  UNROLL for (int j = 0; j < N; ++j) local[j] = x[dofs[cell * N + j]];
  const double level = local[0];
  double total = 0, hold = 0;
  if (V && has_image)
    for (int j = 0; j < N; ++j) total += image[cell * N + j] * local[j], hold += fabs(image[cell * N + j]);
  UNROLL for (int j = 0; j < V; ++j) local[j] -= level;
  UNROLL_IF(N <= 10) for (int r = 0; r < R; ++r) {  // four rows at a time
    Lanes products[K + 1] = {}, y = {};
    for (int j = 0; j < N; ++j)
      UNROLL for (int k = 0; k < K; ++k) products[k] += columns[(j * K + k) * R + r] * local[j];
    UNROLL for (int k = 0; k < K; ++k) y += products[k] * matrix.factor[k];
    if (STORED && matrix.own)
      for (int j = 0; j < N; ++j)
        EACH_LANE if (r * LANES + lane < N) y[lane] += matrix.own[j * N + r * LANES + lane] * local[j];
    if (V && has_image) EACH_LANE if (r * LANES + lane < N) y[lane] += level * image[cell * N + r * LANES + lane];
    EACH_LANE if (r * LANES + lane < N) out[cell * N + r * LANES + lane] = y[lane];
    EACH_LANE if (0 < r + lane && r * LANES + lane < V) total -= y[lane];
  }
  if (V && is_symmetric && (hold == 0 || hold < SLIGHT * matrix(0, 0))) out[cell * N] = total;
}

// out[cell][i]: the sum of the magnitudes in row i of the cell's matrix.
template <int N, int K, int STORED>
KERNEL add_magnitudes(Index cell, In<double> factors, In<double> reference, In<int> places,
                      In<double> stored, Out<double> out) {
  const ElementMatrix<N, K, STORED> matrix(cell, factors, reference, places, stored);
  NO_UNROLL for (int i = 0; i < N; ++i) {
    double sum = 0;
    for (int j = 0; j < N; ++j) sum += fabs(matrix(i, j));
    out[cell * N + i] = sum;
  }
}

// out = base - sum if SUBTRACT, else sum; and 0 where the node is not free.
template <int SUBTRACT>
KERNEL gather_nodes(Index turn, int size, In<int> sweep, In<int> starts, In<int> slots,
                    In<double> local, In<bool> is_free, In<double> base, Out<double> out) {
  const Index dof = in_sweep(sweep, turn);
  const int first = starts[dof], last = starts[dof + 1];
  const int ahead = last < size - 96 ? 96 : 0;
  double sum = 0;
  for (int k = first; k < last; ++k) {
    PREFETCH(local + slots[k + ahead]);
    sum += local[slots[k]];
  }
  out[dof] = !is_free[dof] ? 0 : SUBTRACT ? base[dof] - sum : sum;
}
