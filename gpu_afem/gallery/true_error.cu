#include "assembly/samples.cuh"

template <int D, int N, int Q, int DIFFUSION, int SIZE>
KERNEL cell_errors(Index cell, In<double> points, In<int> cells, In<int> dofs, In<double> weights,
                   In<double> along, In<double> diffusion, In<double> exact, In<double> u, Out<double> out) {
  const Simplex<D> map = simplex<D>(points, cells, cell);
  double local[N], sum = 0;
  for (int i = 0; i < N; ++i) local[i] = u[dofs[cell * N + i]];
  NO_UNROLL for (int q = 0; q < Q; ++q) {
    double gap[D], flux[D];
    gradient_at<D, N>(map, along + q * D * N, local, gap);
    UNROLL for (int x = 0; x < D; ++x) gap[x] -= sample<BY_POINT, Q, D>(exact, cell, q)[x];
    diffuse<D, SIZE>(sample<DIFFUSION, Q, SIZE>(diffusion, cell, q), gap, flux);
    sum += weights[q] * inner<D>(gap, flux);
  }
  out[cell] = map.volume * sum;
}
