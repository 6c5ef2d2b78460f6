// From a mesh to its refinement. Each dof has M entries. See prolongation.py.
#include "spaces/prolongation.cuh"

// Undo bisections, the latest first, until only old vertices are left. At each stage the vertices
// belong to one cell, so there are at most W. An unused place has −1.
template <int W>
KERNEL resolve_parents(Index k, int old, In<int> parents, Out<int> sources, Out<double> weights) {
  int own[W], newest;
  double share[W];
  UNROLL for (int j = 0; j < W; ++j) own[j] = j < 2 ? parents[2 * k + j] : -1, share[j] = 0.5 * (j < 2);
  while (true) {
    newest = -1;
    UNROLL for (int j = 0; j < W; ++j) newest = own[j] > newest ? own[j] : newest;
    if (newest < old) break;
    double half = 0;
    UNROLL for (int j = 0; j < W; ++j)
      if (own[j] == newest) half = share[j] / 2, own[j] = -1, share[j] = 0;
    UNROLL for (int side = 0; side < 2; ++side) {
      const int end = parents[2 * Index(newest - old) + side];
      int at = 0;
      UNROLL for (int j = W - 1; j >= 0; --j) at = own[j] < 0 ? j : at;
      UNROLL for (int j = 0; j < W; ++j) at = own[j] == end ? j : at;
      UNROLL for (int j = 0; j < W; ++j) if (j == at) own[j] = end, share[j] += half;
    }
  }
  UNROLL for (int j = 0; j < W; ++j) sources[k * W + j] = own[j] < 0 ? newest : own[j], weights[k * W + j] = share[j];
}

template <int W, int M>
KERNEL prolong_vertices(Index k, int old, In<int> sources, In<double> weights, Out<double> x) {
  UNROLL for (int c = 0; c < M; ++c) {
    double sum = 0;
    UNROLL for (int j = 0; j < W; ++j) sum += source_weight<W>(weights, k * W + j) * x[sources[k * W + j] * M + c];
    x[(old + k) * M + c] = sum;
  }
}

template <int N, int C, int M>
KERNEL prolong_nodes(Index k, int old, In<int> starts, In<int> slots, In<int> parents,
                     In<int> kinds, In<double> matrices, In<int> coarse_dofs, In<double> coarse,
                     Out<double> fine) {
  const int slot = slots[starts[old + k]], cell = slot / N;
  const double* row = matrices + (Index(kinds[cell]) * N + slot % N) * C;
  const int* dofs = coarse_dofs + Index(parents[cell]) * C;
  double sum[M] = {};
  for (int j = 0; j < C; ++j) UNROLL for (int c = 0; c < M; ++c) sum[c] += row[j] * coarse[dofs[j] * M + c];
  UNROLL for (int c = 0; c < M; ++c) fine[(old + k) * M + c] = sum[c];
}
