// The residual estimator. residual.py explains the method and the tables.

#include "assembly/samples.cuh"

template <int D, int N, int Q, int M, int F, int DIFFUSION, int SIZE, int CONVECTION, int REACTION,
          int SOURCE, int FLUX>
KERNEL cell_residuals(Index cell, In<double> points, In<int> cells, In<int> dofs,
                      In<double> weights, In<double> values, In<double> along, In<double> project,
                      In<double> differentiate, In<double> to_facets, In<double> diffusion,
                      In<double> convection, In<double> reaction, In<double> source,
                      In<double> flux_source, In<double> u, Out<double> sizes, Out<double> volume,
                      Out<double> traces) {
  const Simplex<D> map = simplex<D>(points, cells, cell);
  double local[N], rest[Q], modes[D][M] = {};  // modes[a]: the projection of σ·∇λ_{a+1}
  for (int i = 0; i < N; ++i) local[i] = u[dofs[cell * N + i]];

  NO_UNROLL for (int q = 0; q < Q; ++q) {
    double gradient[D], flux[D], pulled[D];
    gradient_at<D, N>(map, along + q * D * N, local, gradient);
    diffuse<D, SIZE>(sample<DIFFUSION, Q, SIZE>(diffusion, cell, q), gradient, flux);
    if (FLUX) for (int x = 0; x < D; ++x) flux[x] -= sample<FLUX, Q, D>(flux_source, cell, q)[x];
    map.to_cell(flux, pulled);
    UNROLL for (int a = 0; a < D; ++a)
      for (int m = 0; m < M; ++m) modes[a][m] += project[q * M + m] * pulled[a];
    rest[q] = *sample<SOURCE, Q, 1>(source, cell, q);
    if (CONVECTION) rest[q] -= inner<D>(sample<CONVECTION, Q, D>(convection, cell, q), gradient);
    if (REACTION) rest[q] -= *sample<REACTION, Q, 1>(reaction, cell, q) * inner<N>(values + q * N, local);
  }

  const double h = D == 1 ? map.volume : D == 2 ? sqrt(map.volume) : cbrt(map.volume);
  double square = 0;
  NO_UNROLL for (int q = 0; q < Q; ++q) {
    double residual = rest[q];
    if (M > 1)
      UNROLL for (int a = 0; a < D; ++a) residual += inner<M>(differentiate + (q * D + a) * M, modes[a]);
    square += weights[q] * (h * residual) * (h * residual);
  }
  sizes[cell] = h;
  volume[cell] = map.volume * square;

  // Facet i has the outer normal -∇λ_i / |∇λ_i| and the area D |T| |∇λ_i|; ∇λ_0 = -Σ ∇λ_a.
  constexpr int CODES = 1 << (D * (D - 1) / 2);
  UNROLL for (int facet = 0; facet <= D; ++facet) {
    double mix[D], normal[D], trace[F] = {};
    UNROLL for (int a = 0; a < D; ++a) mix[a] = facet == 0 ? 1 : facet == a + 1 ? -1 : 0;
    map.to_space(mix, normal);
    const double scale = sqrt(D * map.volume / sqrt(inner<D>(normal, normal)));
    const int code = F > 1 ? facet_order_code<D>(cells, cell, facet) : 0;
    const double* table = to_facets + (facet * CODES + code) * M * F;
    for (int m = 0; m < M; ++m) {
      double mode = 0;
      UNROLL for (int a = 0; a < D; ++a) if (mix[a] != 0) mode += mix[a] * modes[a][m];
      for (int f = 0; f < F; ++f) trace[f] += mode * table[m * F + f];
    }
    for (int f = 0; f < F; ++f) traces[(cell * (D + 1) + facet) * F + f] = scale * trace[f];
  }
}

// `out` holds the sizes h on entry.
template <int D, int F>
KERNEL facet_residuals(Index cell, In<int> twins, In<double> traces, In<double> boundary,
                       Out<double> out) {
  double sum = 0;
  UNROLL for (int facet = 0; facet <= D; ++facet) {
    const Index slot = cell * (D + 1) + facet, twin = twins[slot];
    if (twin < 0) sum += boundary[-1 - twin];
    else for (int f = 0; f < F; ++f) {
      const double jump = traces[slot * F + f] + traces[twin * F + f];
      sum += jump * jump;
    }
  }
  out[cell] *= sum;
}
