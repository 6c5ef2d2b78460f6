// The residuals of the strong form. strong_form.py explains the method and the tables.

#include "assembly/samples.cuh"

template <int D, int N, int Q, int M, int F, int DIFFUSION, int SIZE, int CONVECTION, int REACTION,
          int SOURCE, int FLUX, int POINTWISE, int DIAMETER>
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
    double pulled[D];
    rest[q] = flux_and_rest<D, N, Q, DIFFUSION, SIZE, CONVECTION, REACTION, SOURCE, FLUX>(
        map, cell, q, values, along, diffusion, convection, reaction, source, flux_source, local, pulled);
    UNROLL for (int a = 0; a < D; ++a)
      for (int m = 0; m < M; ++m) modes[a][m] += project[q * M + m] * pulled[a];
  }

  const double h = DIAMETER ? sqrt(squared_diameter<D>(points, cells, cell)) : mesh_size<D>(map.volume);
  double square = 0;
  NO_UNROLL for (int q = 0; q < Q; ++q) {
    double residual = rest[q];
    if (M > 1)
      UNROLL for (int a = 0; a < D; ++a) residual += inner<M>(differentiate + (q * D + a) * M, modes[a]);
    if (POINTWISE) volume[cell * Q + q] = residual;
    square += weights[q] * (h * residual) * (h * residual);
  }
  sizes[cell] = h;
  if (!POINTWISE) volume[cell] = map.volume * square;

  // Facet i has the outer normal -∇λ_i / |∇λ_i| and the area D |T| |∇λ_i|; ∇λ_0 = -Σ ∇λ_a.
  constexpr int CODES = 1 << (D * (D - 1) / 2);
  UNROLL_IF(M <= 6) for (int facet = 0; facet <= D; ++facet) {
    double mix[D], normal[D], trace[F] = {};
    UNROLL for (int a = 0; a < D; ++a) mix[a] = facet == 0 ? 1 : facet == a + 1 ? -1 : 0;
    map.to_space(mix, normal);
    const double scale = sqrt(D * map.volume / sqrt(inner<D>(normal, normal)));
    const int code = F > 1 ? facet_order_code<D>(cells, cell, facet) : 0;
    const double* table = to_facets + (facet * CODES + code) * M * F;
    UNROLL_IF(M <= 10) for (int m = 0; m < M; ++m) {
      double mode = 0;
      UNROLL for (int a = 0; a < D; ++a) if (mix[a] != 0) mode += mix[a] * modes[a][m];
      for (int f = 0; f < F; ++f) trace[f] += mode * table[m * F + f];
    }
    for (int f = 0; f < F; ++f) traces[(cell * (D + 1) + facet) * F + f] = scale * trace[f];
  }
}

// `out` holds the sizes h on entry.
template <int D, int F, int WEIGHTED, int REGIONS>
KERNEL facet_residuals(Index cell, In<int> twins, In<double> traces, In<double> boundary,
                       In<double> stiffness, In<int> regions, Out<double> out) {
  double sum = 0;
  UNROLL for (int facet = 0; facet <= D; ++facet) {
    const Index slot = cell * (D + 1) + facet, twin = twins[slot];
    const Index other = twin < 0 ? cell : twin / (D + 1);
    double square = twin < 0 ? boundary[-1 - twin] : 0;
    if (twin >= 0 && (!REGIONS || regions[cell] != regions[other]))
      for (int f = 0; f < F; ++f) {
        const double jump = traces[slot * F + f] + traces[twin * F + f];
        square += jump * jump;
      }
    if (WEIGHTED) square /= stiffness[cell] > stiffness[other] ? stiffness[cell] : stiffness[other];
    sum += square;
  }
  out[cell] *= sum;
}
