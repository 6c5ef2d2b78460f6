// From a mesh to its refinement and back. See transfer.py.

template <int W>
KERNEL prolong_vertices(Index k, int old, In<int> sources, In<double> weights, Out<double> x) {
  double sum = 0;
  UNROLL for (int j = 0; j < W; ++j) sum += weights[k * W + j] * x[sources[k * W + j]];
  x[old + k] = sum;
}

template <int N, int C>
KERNEL prolong_nodes(Index k, int old, In<int> starts, In<int> slots, In<int> parents,
                     In<int> kinds, In<double> matrices, In<int> coarse_dofs, In<double> coarse,
                     Out<double> fine) {
  const int slot = slots[starts[old + k]], cell = slot / N;
  const double* row = matrices + (Index(kinds[cell]) * N + slot % N) * C;
  const int* dofs = coarse_dofs + Index(parents[cell]) * C;
  double sum = 0;
  for (int j = 0; j < C; ++j) sum += row[j] * coarse[dofs[j]];
  fine[old + k] = sum;
}
