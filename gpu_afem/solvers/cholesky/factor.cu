// Solving with the fronts of one depth. A panel has L₁₁⁻¹ above L₂₁; see elimination.py.
#include "backend/teams.cuh"
#include "backend/products.cuh"

#undef BOUNDS
#define BOUNDS __launch_bounds__(1024)  // the top fronts are few and large

// out += sign · A x, for the first n rows of k columns that lie m apart. A thread of the device
// waits for memory once for all the columns that it takes at a time.
DEVICE void add_columns(Team team, const double* a, Index m, int n, int k, double sign, const double* x, double* out) {
  constexpr int COLUMNS = ALONE ? 4 : 16;
  int j = 0;
  NO_UNROLL for (; j + COLUMNS <= k; j += COLUMNS, a += COLUMNS * m)
    team.each(n, [&](int i) INLINE {
      double sum = 0;
      UNROLL for (int c = 0; c < COLUMNS; c += 4)
        sum += (a[c * m + i] * x[j + c] + a[(c + 1) * m + i] * x[j + c + 1]) +
               (a[(c + 2) * m + i] * x[j + c + 2] + a[(c + 3) * m + i] * x[j + c + 3]);
      out[i] += sign * sum;
    });
  NO_UNROLL for (; j < k; ++j, a += m) team.each(n, [&](int i) { out[i] += sign * a[i] * x[j]; });
}

// use(j, sum) for k columns that lie m apart, with the product of x and the column's first n rows,
// or if LOWER those from j on. On the device, neighbouring threads read neighbouring rows.
template <bool LOWER, class Use>
DEVICE void multiply_columns(Team team, const double* a, Index m, int n, int k, const double* x, Use use) {
  if constexpr (ALONE) {
    for (int j = 0; j < k; ++j) use(j, product(a + j * m + LOWER * j, x + LOWER * j, n - LOWER * j));
  } else {
    constexpr int COLUMNS = 128, PARTS = 8;
    SHARED double sums[COLUMNS][PARTS + 1];
    for (int first = 0; first < k; first += COLUMNS) {
      const int count = k - first < COLUMNS ? k - first : COLUMNS;
      team.each(count, PARTS, [&](int c, int part) {
        double sum = 0;
        UNROLL_BY(8) for (int i = LOWER * (first + c) + part; i < n; i += PARTS) sum += a[(first + c) * m + i] * x[i];
        sums[c][part] = sum;
      });
      team.sync();
      team.each(count, [&](int c) {
        UNROLL for (int part = 1; part < PARTS; ++part) sums[c][0] += sums[c][part];
        use(first + c, sums[c][0]);
      });
      team.sync();
    }
  }
}

// `out` gets L⁻¹r for the pivots, and for the border what is left of its load.
KERNEL substitute_forwards(Team team, In<int> chosen, In<int> pivots, In<Index> starts, In<Index> offsets,
                           In<int> entries, In<double> factor, In<int> children, In<int> in_parent,
                           In<double> r, Scratch<double> loads, Out<double> out) {
  const int front = chosen[team.item], k = pivots[front], m = starts[front + 1] - starts[front];
  const double* panel = factor + offsets[front];
  double *load = loads + starts[front], *y = out + starts[front];
  team.each(m, [&](int i) { load[i] = i < k ? r[entries[starts[front] + i]] : 0; });
  for (int side = 0; side < 2; ++side) {
    team.sync();
    if (const int child = children[2 * front + side]; child >= 0) {
      const Index border = starts[child] + pivots[child];
      team.each(starts[child + 1] - border, [&](int i) { load[in_parent[border + i]] += out[border + i]; });
    }
  }
  team.sync();
  team.each(k, [&](int i) { y[i] = 0; });
  add_columns(team, panel, m, k, k, 1, load, y);
  team.sync();
  team.each(m - k, [&](int i) { y[k + i] = load[k + i]; });
  add_columns(team, panel + k, m, m - k, k, -1, y, y + k);
}

KERNEL substitute_back(Team team, In<int> chosen, In<int> pivots, In<Index> starts, In<Index> offsets,
                       In<int> entries, In<double> factor, Scratch<double> work, In<double> y, Out<double> z) {
  const int front = chosen[team.item], k = pivots[front], m = starts[front + 1] - starts[front];
  const double* panel = factor + offsets[front];
  const int* own = entries + starts[front];
  double* x = work + starts[front];
  team.each(m - k, [&](int i) { x[k + i] = z[own[k + i]]; });
  team.sync();
  multiply_columns<false>(team, panel + k, m, m - k, k, x + k, [&](int j, double sum) { x[j] = y[starts[front] + j] - sum; });
  multiply_columns<true>(team, panel, m, k, k, x, [&](int j, double sum) { z[own[j]] = sum; });
}
