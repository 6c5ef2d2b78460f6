// Applying a sum of element matrices. See operator.py.
#include "backend/teams.cuh"
#include "forms/matrices.cuh"
#include "spaces/sweep.cuh"

constexpr double SLIGHT = 0.0123;  // as in operator.py

// A scalar operator, on one of R components. V > 0 treats the constant function apart: see
// `Constant` in matrices.py. Only the first `tested` rows are computed, rounded up to whole Lanes.
template <int N, int M, int K, int STORED, int V, int R>
KERNEL apply_cells(Index item, In<double> factors, In<double> reference, In<int> places,
                   In<double> stored, int has_image, In<double> image, int is_symmetric,
                   int tested, In<int> dofs, In<double> x, Out<double> out) {
  const Index cell = item / R, c = item % R;
  const ElementMatrix<N, 1, K, STORED> matrix(cell, factors, reference, places, stored);
  constexpr int ROWS = PADDED<N> / LANES;
  const Lanes* columns = reinterpret_cast<const Lanes*>(matrix.reference);
  double local[N], *y_out = out + cell * N * R + c;
  UNROLL for (int j = 0; j < N; ++j) local[j] = x[dofs[cell * N + j] * R + c];
  const double level = local[0];
  double total = 0, hold = 0;
  if (V && has_image)
    for (int j = 0; j < N; ++j) total += image[cell * N + j] * local[j], hold += fabs(image[cell * N + j]);
  UNROLL for (int j = 0; j < V; ++j) local[j] -= level;
  UNROLL_IF(N <= 10) for (int r = 0; r < ROWS; ++r) {  // four rows at a time
    if (r > 0 && r * LANES >= tested) break;
    Lanes products[K + 1] = {}, y = {};
    if (!matrix.is_whole) {
      for (int j = V > 0; j < N; ++j)  // the first difference is 0
        UNROLL for (int k = 0; k < K; ++k) products[k] += columns[(j * K + k) * ROWS + r] * local[j];
      UNROLL for (int k = 0; k < K; ++k) y += products[k] * matrix.factor[k];
    }
    if (STORED && matrix.own) {  // lanes beyond N read into the next column, and are not used
      for (int j = 0; j < N - 1; ++j) y += lanes_at(matrix.own + j * N + r * LANES) * local[j];
      EACH_LANE if (r * LANES + lane < N) y[lane] += matrix.own[(N - 1) * N + r * LANES + lane] * local[N - 1];
    }
    if (V && has_image) EACH_LANE if (r * LANES + lane < N) y[lane] += level * image[cell * N + r * LANES + lane];
    EACH_LANE if (r * LANES + lane < N) y_out[(r * LANES + lane) * R] = y[lane];
    EACH_LANE if (0 < r + lane && r * LANES + lane < V) total -= y[lane];
  }
  if (V && is_symmetric && (hold == 0 || hold < SLIGHT * matrix.corner())) y_out[0] = total;
}

// y += A x for a symmetric matrix of N × N blocks. Memory is slower than arithmetic here, so only the
// blocks on and below the diagonal are read.
template <int N, int M> DEVICE void add_symmetric(const double* a, const double* x, double* y) {
  constexpr int SIZE = N * M;
  NO_UNROLL for (int j = 0; j < SIZE; j += M, a += M * SIZE) {
    Lanes lanes[M] = {};
    double sums[M] = {};
    int i = j + M;
    NO_UNROLL for (; i + LANES <= SIZE; i += LANES) {
      Lanes below = lanes_at(y + i);
      UNROLL for (int l = 0; l < M; ++l) {
        const Lanes column = lanes_at(a + l * SIZE + i);
        below += column * x[j + l], lanes[l] += column * lanes_at(x + i);
      }
      EACH_LANE y[i + lane] = below[lane];
    }
    NO_UNROLL for (; i < SIZE; ++i)
      UNROLL for (int l = 0; l < M; ++l) y[i] += a[l * SIZE + i] * x[j + l], sums[l] += a[l * SIZE + i] * x[i];
    UNROLL for (int l = 0; l < M; ++l) {
      UNROLL for (int k = 0; k < M; ++k) sums[l] += a[k * SIZE + j + l] * x[j + k];
      y[j + l] += sums[l] + ((lanes[l][0] + lanes[l][1]) + (lanes[l][2] + lanes[l][3]));
    }
  }
}

// M coupled components. The factors act on the T scalars and vectors in Q orthonormal modes. The
// first V functions enter the vectors by differences.
template <int N, int M, int K, int STORED, int V, int T, int Q, int PAIRS>
KERNEL apply_coupled(Team team, In<double> factors, In<double> reference, In<int> places,
                     In<double> stored, In<double> by_mode, In<double> by_node, int is_symmetric,
                     In<int> dofs, In<double> x, Out<double> out) {
  const Index cell = team.item;
  const ElementMatrix<N, M, K, STORED> matrix(cell, factors, reference, places, stored);
  const double *trials = by_node + Index(matrix.kind) * T * N * Q, *tests = by_mode + Index(matrix.kind) * Q * T * PADDED<N>;
  const auto wide = [](const double* first) { return *reinterpret_cast<const Wide*>(first); };
  const auto is_tested = [](int b) {
    int any = 0;
    UNROLL for (int a = 0; a < T; ++a) any |= PAIRS >> (a * T + b) & 1;
    return any;
  };
  SHARED double local[N * M];
  SHARED Wide tested[Q / WIDTH + !Q][M][T];
  double* sums = out + cell * N * M;
  team.each(N, M, [&](int j, int l) { local[j * M + l] = x[dofs[cell * N + j] * M + l]; });
  team.sync();
  if (!Q || matrix.is_whole) {
    team.each(N * M, [&](int i) { sums[i] = 0; });
  } else {
    team.each_large(Q / WIDTH, [&](int chunk) INLINE {
      const double* table = trials + chunk * WIDTH / LANES * T * N * LANES + chunk * WIDTH % LANES;
      Wide trial[M][T] = {};
      UNROLL_IF(N <= 10) for (int j = 0; j < N; ++j)
        UNROLL for (int l = 0; l < M; ++l) {
          const double own = local[j * M + l], difference = j < V ? own - local[l] : own;
          UNROLL for (int a = 0; a < T; ++a)
            if ((PAIRS >> a * T) % (1 << T)) trial[l][a] += wide(table + (a * N + j) * LANES) * (a ? difference : own);
        }
      NO_UNROLL for (int k = 0; k < M; ++k) {
        Wide terms[T] = {};
        int pair = 0;
        UNROLL for (int ab = 0; ab < T * T; ++ab) {
          if (!(PAIRS >> ab & 1)) continue;
          UNROLL for (int l = 0; l < M; ++l) terms[ab % T] += trial[l][ab / T] * matrix.factors[(pair * M + l) * M + k];
          ++pair;
        }
        UNROLL for (int b = 0; b < T; ++b) tested[chunk][k][b] = terms[b];
      }
    });
    team.sync();
    team.each_large((N + WIDTH - 1) / WIDTH, [&](int chunk) INLINE {
      Wide y[M] = {};
      NO_UNROLL for (int q = 0; q < Q; q += WIDTH)
        UNROLL for (int lane = 0; lane < WIDTH; ++lane)
          UNROLL for (int b = 0; b < T; ++b) {
            if (!is_tested(b)) continue;
            const Wide test = wide(tests + ((q + lane) * T + b) * PADDED<N> + chunk * WIDTH);
            UNROLL for (int k = 0; k < M; ++k) y[k] += test * LANE_OF(tested[q / WIDTH][k][b], lane);
          }
      UNROLL for (int lane = 0; lane < WIDTH; ++lane)
        UNROLL for (int k = 0; k < M; ++k)
          if (const int i = chunk * WIDTH + lane; i < N) sums[i * M + k] = LANE_OF(y[k], lane);
    });
  }
  if (!(STORED && matrix.own)) return;
  if constexpr (ALONE) {
    if (is_symmetric) return add_symmetric<N, M>(matrix.own, local, sums);
    NO_UNROLL for (int j = 0; j < N * M; ++j)
      for (int i = 0; i < N * M; ++i) sums[i] += matrix.own[j * N * M + i] * local[j];
  } else {
    team.sync();
    team.each(N * M, [&](int i) {
      double sum = sums[i];
      UNROLL_BY(8) for (int j = 0; j < N * M; ++j) sum += matrix.own[j * N * M + i] * local[j];
      sums[i] = sum;
    });
  }
}

// out[cell][i]: the sum of the magnitudes in row i of the cell's matrix.
template <int N, int M, int K, int STORED>
KERNEL add_magnitudes(Team team, In<double> factors, In<double> reference, In<int> places,
                      In<double> stored, Out<double> out) {
  const ElementMatrix<N, M, K, STORED> matrix(team.item, factors, reference, places, stored);
  team.each_large(N, [&](int i) INLINE {
    double sums[M] = {};
    for (int j = 0; j < N; ++j) {
      double block[M * M] = {};
      matrix.add_block(i, j, block);
      UNROLL for (int b = 0; b < M * M; ++b) sums[b / M] += fabs(block[b]);
    }
    UNROLL for (int c = 0; c < M; ++c) out[(team.item * N + i) * M + c] = sums[c];
  });
}

// For the first `dofs`: out = base - sum if SUBTRACT, else sum; and 0 where the entry is not free. A
// team takes a block of the sweep, and `size` is the length of `slots`.
template <int SUBTRACT, int M>
KERNEL gather_nodes(Team team, int dofs, int size, In<int> sweep, In<int> starts, In<int> slots,
                    In<double> local, In<bool> is_free, In<double> base, Out<double> out) {
  const Index first = in_sweep(sweep, team.item * BLOCK);
  const int count = dofs - first < BLOCK ? dofs - first : BLOCK;
  const int* later = slots + (starts[first + count] < size - 96 ? 96 : 0);
  team.each_large(count, [&](int i) INLINE {
    const Index dof = first + i;
    double sum[M] = {};
    for (Index k = starts[dof], last = starts[dof + 1]; k < last; ++k) {
      PREFETCH(local + later[k] * M);
      UNROLL for (int c = 0; c < M; ++c) sum[c] += local[slots[k] * M + c];
    }
    UNROLL for (int c = 0; c < M; ++c)
      out[dof * M + c] = !is_free[dof * M + c] ? 0 : SUBTRACT ? base[dof * M + c] - sum[c] : sum[c];
  });
}
