// The work on cells before and after the patch problems. equilibration.py explains the names.

#include "assembly/samples.cuh"

// The inverse of the symmetric matrix m, by cofactors.
template <int D> DEVICE void invert(const double (&m)[D][D], double (&out)[D][D]) {
  cofactors<D>(m, out);
  const double inverse = 1 / inner<D>(m[0], out[0]);
  UNROLL for (int a = 0; a < D; ++a) UNROLL for (int b = 0; b < D; ++b) out[a][b] *= inverse;
}

// G = (|T| ∇λ_a·A∇λ_b)⁻¹
template <int D, int SIZE>
DEVICE void flux_metric(const Simplex<D>& map, const double* diffusion, double (&out)[D][D]) {
  double stiffness[D][D], pushed[D];
  UNROLL for (int a = 0; a < D; ++a) {
    diffuse<D, SIZE>(diffusion, map.gradient[a], pushed);
    UNROLL for (int b = 0; b < D; ++b) stiffness[a][b] = map.volume * inner<D>(pushed, map.gradient[b]);
  }
  invert<D>(stiffness, out);
}

template <int D, int N, int Q, int U, int M, int DIFFUSION, int SIZE, int CONVECTION, int REACTION,
          int SOURCE, int FLUX>
KERNEL flux_loads(Index cell, In<double> points, In<int> cells, In<int> dofs, In<double> weights,
                  In<double> values, In<double> along, In<double> diffusion, In<double> convection,
                  In<double> reaction, In<double> source, In<double> flux_source, In<double> u,
                  In<double> fields, In<double> modes, In<double> masses, Out<double> metrics,
                  Out<double> loads) {
  constexpr int K = D * (D + 1) / 2, T = U + M - 1;
  const Simplex<D> map = simplex<D>(points, cells, cell);
  double local[N], mean[SIZE] = {}, metric[D][D], load[D + 1][U] = {}, divergence[D + 1][M] = {};
  for (int i = 0; i < N; ++i) local[i] = u[dofs[cell * N + i]];
  for (int q = 0; q < (DIFFUSION == BY_POINT ? Q : 1); ++q)
    UNROLL for (int k = 0; k < SIZE; ++k)
      mean[k] += (DIFFUSION == BY_POINT ? weights[q] : 1) * sample<DIFFUSION, Q, SIZE>(diffusion, cell, q)[k];
  flux_metric<D, SIZE>(map, mean, metric);

  NO_UNROLL for (int q = 0; q < Q; ++q) {
    double pulled[D], tested[U] = {};
    const double rest = flux_and_rest<D, N, Q, DIFFUSION, SIZE, CONVECTION, REACTION, SOURCE, FLUX>(
        map, cell, q, values, along, diffusion, convection, reaction, source, flux_source, local, pulled);
    const double weight = map.volume * weights[q];
    double first = 0;
    UNROLL for (int a = 0; a < D; ++a) {
      const double weighted = weight * inner<D>(metric[a], pulled);
      for (int i = 0; i < U; ++i) tested[i] += weighted * fields[(q * D + a) * T + i];
      first -= pulled[a];
    }
    UNROLL_IF(U <= 12) for (int z = 0; z <= D; ++z) {
      const double hat = values[q * N + z], data = weight * (hat * rest - (z ? pulled[z - 1] : first));
      for (int i = 0; i < U; ++i) load[z][i] -= hat * tested[i];
      for (int m = 0; m < M; ++m) divergence[z][m] += data * modes[q * M + m];
    }
  }

  double* factors = metrics + cell * K;
  for (int a = 0, k = 0; a < D; ++a) for (int b = a; b < D; ++b) factors[k++] = metric[a][b];
  NO_UNROLL for (int z = 0; z <= D; ++z) {
    NO_UNROLL for (int k = 0; k < K; ++k)
      for (int m = 1; m < M; ++m)
        for (int i = 0; i < U; ++i)
          load[z][i] -= factors[k] * divergence[z][m] * masses[(k * T + U + m - 1) * T + i];
    double* out = loads + (cell * (D + 1) + z) * (U + 1);
    for (int i = 0; i < U; ++i) out[i] = load[z][i];
    out[U] = divergence[z][0];
  }
}

template <int D, int N, int Q, int U, int M, int F, int KEEP, int DIFFUSION, int SIZE,
          int CONVECTION, int REACTION, int SOURCE, int FLUX>
KERNEL flux_errors(Index cell, In<double> points, In<int> cells, In<int> dofs, In<double> weights,
                   In<double> values, In<double> along, In<double> diffusion,
                   In<double> convection, In<double> reaction, In<double> source,
                   In<double> flux_source, In<double> u, In<double> fields, In<double> modes,
                   In<double> outflows, In<int> twins, In<double> boundary, In<double> pieces,
                   Out<double> errors, Out<double> oscillations, Out<double> kept) {
  constexpr int T = U + M - 1;
  const Simplex<D> map = simplex<D>(points, cells, cell);
  double local[N], sigma[T] = {}, rest[Q], pulled[Q][D], divergence[M] = {};
  for (int i = 0; i < N; ++i) local[i] = u[dofs[cell * N + i]];
  NO_UNROLL for (int q = 0; q < Q; ++q) {
    rest[q] = map.volume * flux_and_rest<D, N, Q, DIFFUSION, SIZE, CONVECTION, REACTION, SOURCE, FLUX>(
        map, cell, q, values, along, diffusion, convection, reaction, source, flux_source, local, pulled[q]);
    for (int m = 0; m < M; ++m) divergence[m] += weights[q] * rest[q] * modes[q * M + m];
  }
  NO_UNROLL for (int z = 0; z <= D; ++z)
    for (int i = 0; i < U; ++i) sigma[i] += pieces[(cell * (D + 1) + z) * (U + 1) + i];
  for (int m = 1; m < M; ++m) sigma[U + m - 1] = divergence[m];

  double error = 0, missed = 0, softness = 0, metric[D][D];
  NO_UNROLL for (int q = 0; q < Q; ++q) {
    if (q == 0 || DIFFUSION == BY_POINT) {
      const double* a = sample<DIFFUSION, Q, SIZE>(diffusion, cell, q);
      flux_metric<D, SIZE>(map, a, metric);
      double matrix[D][D], inverse[D][D];  // a row sum of |A⁻¹| bounds its eigenvalues
      UNROLL for (int x = 0; x < D; ++x)
        UNROLL for (int y = 0; y < D; ++y) matrix[x][y] = SIZE == 1 ? (x == y) * a[0] : a[x * D + y];
      invert<D>(matrix, inverse);
      UNROLL for (int x = 0; x < D; ++x) {
        double sum = 0;
        UNROLL for (int y = 0; y < D; ++y) sum += fabs(inverse[x][y]);
        softness = sum > softness ? sum : softness;
      }
    }
    double gap[D];
    UNROLL for (int a = 0; a < D; ++a) gap[a] = map.volume * pulled[q][a];
    for (int i = 0; i < T; ++i)
      UNROLL for (int a = 0; a < D; ++a) gap[a] += sigma[i] * fields[(q * D + a) * T + i];
    UNROLL for (int a = 0; a < D; ++a) error += weights[q] * gap[a] * inner<D>(metric[a], gap);
    const double beyond = rest[q] - inner<M>(divergence, modes + q * M);
    missed += weights[q] * beyond * beyond;
  }

  constexpr double PI = 3.141592653589793;
  double data = sqrt(missed);
  UNROLL for (int i = 0; i <= D; ++i)
    if (const int twin = twins[cell * (D + 1) + i]; twin < 0) data += sqrt(1 + 2 * PI / D) * boundary[-1 - twin];
  errors[cell] = error;
  oscillations[cell] = squared_diameter<D>(points, cells, cell) / map.volume * softness * data * data / (PI * PI);
  if (KEEP) {
    for (int i = 0; i < (D + 1) * F; ++i) divergence[0] -= outflows[i % F] * sigma[i];
    for (int i = 0; i < T; ++i) kept[cell * (T + 1) + i] = sigma[i];
    kept[cell * (T + 1) + T] = divergence[0];
  }
}
