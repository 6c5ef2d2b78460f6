// Vertex-patch problems. A patch of n nodes keeps A = L D Lᵀ packed column by column from the
// diagonal down, with 1 / D in place of L's ones.

#include "assembly/matrices.cuh"

DEVICE int column_start(int j, int n) { return j * n - j * (j + 1) / 2; }  // add the row

template <int N, int S, int K, int STORED>
KERNEL factorise_patches(Index patch, In<int> centres, In<int> starts, In<int> members,
                         In<Index> offsets, In<int> star_starts, In<int> stars,
                         In<int> star_nodes, In<int> dofs, Index cells, In<double> factors,
                         In<double> reference, In<int> places, In<double> stored,
                         In<double> scales, Out<double> packed) {
  const int n = starts[patch + 1] - starts[patch], centre = centres[patch];
  const int* own = members + starts[patch];
  double* a = packed + offsets[patch];
  for (int k = 0; k < n * (n + 1) / 2; ++k) a[k] = 0;

  for (int s = star_starts[centre]; s < star_starts[centre + 1]; ++s) {
    const Index cell = stars[s] / N;
    const int* nodes = star_nodes + stars[s] % N * S;
    const ElementMatrix<N, K, STORED> matrix(cell, cells, factors, reference, places, stored);
    int at[S];  // each node's place in the patch, or -1
    for (int i = 0; i < S; ++i) {
      const int dof = dofs[cell * N + nodes[i]];
      int found = -1;
      for (int k = 0; k < n; ++k) found += own[k] == dof ? k + 1 : 0;
      at[i] = found;
    }
    for (int j = 0; j < S; ++j)
      for (int i = j; i < S; ++i) {
        const int low = at[i] < at[j] ? at[i] : at[j], high = at[i] + at[j] - low;
        if (low >= 0) a[column_start(low, n) + high] += matrix(nodes[i], nodes[j]);
      }
  }

  for (int j = 0; j < n; ++j) {
    double* column = a + column_start(j, n);
    const double inverse = 1 / column[j];
    for (int k = j + 1; k < n; ++k) {
      double* later = a + column_start(k, n);
      const double multiplier = column[k] * inverse;
      for (int i = k; i < n; ++i) later[i] -= multiplier * column[i];
      column[k] = multiplier;
    }
    column[j] = scales[patch] * inverse;
  }
}

KERNEL solve_patches(Index patch, In<int> starts, In<int> members, In<Index> offsets,
                     In<double> packed, In<double> residual, Out<double> solutions) {
  const int n = starts[patch + 1] - starts[patch];
  const double* a = packed + offsets[patch];
  double* x = solutions + starts[patch];
  for (int i = 0; i < n; ++i) x[i] = residual[members[starts[patch] + i]];
  for (int j = 0; j < n; ++j) {
    const double* column = a + column_start(j, n);
    const double value = x[j];
    for (int i = j + 1; i < n; ++i) x[i] -= column[i] * value;
  }
  for (int j = n - 1; j >= 0; --j) {
    const double* column = a + column_start(j, n);
    double sum = x[j] * column[j];
    for (int i = n - 1; i > j; --i) sum -= column[i] * x[i];
    x[j] = sum;
  }
}

KERNEL add_patches(Index dof, In<int> starts, In<int> slots, In<double> solutions, Out<double> z) {
  double sum = 0;
  for (int k = starts[dof]; k < starts[dof + 1]; ++k) sum += solutions[slots[k]];
  z[dof] += sum;
}
