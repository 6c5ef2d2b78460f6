// The work on cells before and after the patch problems. equilibration.py explains the names.

#include "backend/lanes.cuh"
#include "backend/teams.cuh"
#include "estimators/diffusion_terms.cuh"

// Of the metric's trace, added to it so that the patch problems of the thinnest cells stay regular.
constexpr double ROUNDER = 1e-13;

// Rows of the tables are read WIDTH numbers at a time, so the tables end with a few to spare.
DEVICE Wide chunk_of(const double* row, int chunk) { return reinterpret_cast<const Wide*>(row)[chunk]; }
template <int N> constexpr int CHUNKS = (N + WIDTH - 1) / WIDTH;

// A⁻¹, by Gauss and Jordan. Cofactors would cancel if A is strongly anisotropic.
template <int D, int SIZE> DEVICE void resistance(const double* a, double (&out)[D][D]) {
  UNROLL for (int x = 0; x < D; ++x)
    UNROLL for (int y = 0; y < D; ++y) out[x][y] = SIZE == 1 ? (x == y) / a[0] : a[x * D + y];
  UNROLL for (int k = 0; k < (SIZE == 1 ? 0 : D); ++k) {
    const double scale = 1 / out[k][k];
    out[k][k] = 1;
    UNROLL for (int y = 0; y < D; ++y) out[k][y] *= scale;
    UNROLL for (int x = 0; x < D; ++x) {
      if (x == k) continue;
      const double factor = out[x][k];
      out[x][k] = 0;
      UNROLL for (int y = 0; y < D; ++y) out[x][y] -= factor * out[k][y];
    }
  }
}

template <int D> DEVICE double product(const double (&m)[D][D], const double* v, const double* w) {
  double sum = 0;
  UNROLL for (int x = 0; x < D; ++x) sum += v[x] * inner<D>(m[x], w);
  return sum;
}

template <int D, int N, int Q, int U, int M, int DIFFUSION, int SIZE, int CONVECTION, int REACTION,
          int SOURCE, int FLUX>
KERNEL flux_loads(Team team, In<double> points, In<int> cells, In<int> dofs, In<double> weights,
                  In<double> values, In<double> derivatives, In<double> diffusion, In<double> convection,
                  In<double> reaction, In<double> source, In<double> flux_source, In<double> u,
                  In<double> fields, In<double> modes, In<double> masses, Out<double> metrics,
                  Out<double> loads) {
  constexpr int K = D * (D + 1) / 2, T = U + M - 1;
  const Index cell = team.item;
  const CellMap<D> map = simplex<D>(points, cells, cell);
  SHARED double weighted[Q][D], data[Q][D + 1], divergence[D + 1][M];
  double local[N], mean[SIZE] = {}, metric[D][D], factors[K];
  for (int i = 0; i < N; ++i) local[i] = u[dofs[cell * N + i]];
  for (int q = 0; q < (DIFFUSION == BY_POINT ? Q : 1); ++q)
    UNROLL for (int k = 0; k < SIZE; ++k)
      mean[k] += (DIFFUSION == BY_POINT ? weights[q] : 1) * sample<DIFFUSION, Q, SIZE>(diffusion, cell, q)[k];
  // G = (|T| ∇λ_a·A∇λ_b)⁻¹, from the edges: inverting it would lose all digits on a sliver.
  double edge[D][D], inverse[D][D], trace = 0;
  edges<D>(points, cells, cell, edge);
  resistance<D, SIZE>(mean, inverse);
  UNROLL for (int a = 0; a < D; ++a) {
    UNROLL for (int b = 0; b < D; ++b) metric[a][b] = product<D>(inverse, edge[a], edge[b]) / map.volume;
    trace += metric[a][a];
  }
  UNROLL for (int a = 0; a < D; ++a) metric[a][a] += ROUNDER * trace;

  team.each_large(Q, [&](int q) INLINE {
    double pulled[D];
    const double rest = flux_and_rest<D, N, Q, DIFFUSION, SIZE, CONVECTION, REACTION, SOURCE, FLUX>(
        map, cell, q, values, derivatives, diffusion, convection, reaction, source, flux_source, local, pulled);
    const double weight = map.volume * weights[q];
    double first = 0;
    UNROLL for (int a = 0; a < D; ++a) weighted[q][a] = weight * inner<D>(metric[a], pulled), first -= pulled[a];
    UNROLL for (int z = 0; z <= D; ++z) data[q][z] = weight * (values[q * N + z] * rest - (z ? pulled[z - 1] : first));
  });
  team.each(D + 1, M, [&](int z, int m) { divergence[z][m] = 0; });
  team.sync();
  NO_UNROLL for (int q = 0; q < Q; ++q) team.each(D + 1, M, [&](int z, int m) { divergence[z][m] += data[q][z] * modes[q * M + m]; });
  team.sync();

  double* out = loads + cell * (D + 1) * (U + 1);
  UNROLL for (int a = 0; a < D; ++a) UNROLL for (int b = a; b < D; ++b) factors[a * D - a * (a + 1) / 2 + b] = metric[a][b];
  team.each_large(CHUNKS<U>, [&](int chunk) INLINE {
    Wide load[D + 1] = {};
    NO_UNROLL for (int q = 0; q < Q; ++q) {
      Wide tested = {};
      UNROLL for (int a = 0; a < D; ++a) tested += chunk_of(fields + (q * D + a) * T, chunk) * weighted[q][a];
      UNROLL for (int z = 0; z <= D; ++z) load[z] -= tested * values[q * N + z];
    }
    NO_UNROLL for (int m = 1; m < M; ++m) {
      Wide mass = {};
      UNROLL for (int k = 0; k < K; ++k) mass += chunk_of(masses + (k * T + U + m - 1) * T, chunk) * factors[k];
      UNROLL for (int z = 0; z <= D; ++z) load[z] -= mass * divergence[z][m];
    }
    UNROLL for (int z = 0; z <= D; ++z)
      UNROLL for (int lane = 0; lane < WIDTH; ++lane)
        if (chunk * WIDTH + lane < U) out[z * (U + 1) + chunk * WIDTH + lane] = LANE_OF(load[z], lane);
  });
  if (team.rank()) return;
  UNROLL for (int k = 0; k < K; ++k) metrics[cell * K + k] = factors[k];
  UNROLL for (int z = 0; z <= D; ++z) out[z * (U + 1) + U] = divergence[z][0];
}

template <int D, int N, int Q, int U, int M, int F, int KEEP, int GAPS, int DIFFUSION, int SIZE,
          int CONVECTION, int REACTION, int SOURCE, int FLUX>
KERNEL flux_errors(Team team, In<double> points, In<int> cells, In<int> dofs, In<double> weights,
                   In<double> values, In<double> derivatives, In<double> diffusion,
                   In<double> convection, In<double> reaction, In<double> source,
                   In<double> flux_source, In<double> u, In<double> fields, In<double> modes,
                   In<double> outflows, In<int> neighbours, In<double> boundary, In<double> pieces,
                   Out<double> errors, Out<double> oscillations, Out<double> kept, Out<double> gaps,
                   Out<double> products) {
  constexpr int T = U + M - 1;
  const Index cell = team.item;
  const CellMap<D> map = simplex<D>(points, cells, cell);
  // Each point's terms of the four sums below take the place of its data.
  SHARED union { struct { double rest, pulled[D]; } data; double terms[4]; } at[Q];
  SHARED double sigma[CHUNKS<T> * WIDTH], divergence[M];
  double local[N];
  for (int i = 0; i < N; ++i) local[i] = u[dofs[cell * N + i]];
  team.each_large(Q, [&](int q) INLINE {
    at[q].data.rest = map.volume * flux_and_rest<D, N, Q, DIFFUSION, SIZE, CONVECTION, REACTION, SOURCE, FLUX>(
        map, cell, q, values, derivatives, diffusion, convection, reaction, source, flux_source, local, at[q].data.pulled);
  });
  team.each(M, [&](int m) { divergence[m] = 0; });
  team.each(CHUNKS<T> * WIDTH, [&](int i) { sigma[i] = 0; });
  team.sync();
  NO_UNROLL for (int q = 0; q < Q; ++q) team.each(M, [&](int m) { divergence[m] += weights[q] * at[q].data.rest * modes[q * M + m]; });
  NO_UNROLL for (int z = 0; z <= D; ++z) team.each(U, [&](int i) { sigma[i] += pieces[(cell * (D + 1) + z) * (U + 1) + i]; });
  team.each(M, [&](int m) { if (m) sigma[U + m - 1] = divergence[m]; });
  team.sync();

  double edge[D][D], inverse[D][D];
  edges<D>(points, cells, cell, edge);
  if (DIFFUSION != BY_POINT) resistance<D, SIZE>(sample<DIFFUSION, Q, SIZE>(diffusion, cell, 0), inverse);
  team.each_large(Q, [&](int q) INLINE {
    double softness = 0, cross = 0;
    if (DIFFUSION == BY_POINT) {
      resistance<D, SIZE>(sample<DIFFUSION, Q, SIZE>(diffusion, cell, q), inverse);
      UNROLL for (int x = 0; x < D; ++x) {  // a row sum of |A⁻¹| bounds its eigenvalues
        double sum = 0;
        UNROLL for (int y = 0; y < D; ++y) sum += fabs(inverse[x][y]);
        softness = sum > softness ? sum : softness;
      }
    }
    double along_edges[D], gap[D] = {};  // gap: |T| (σ + s)
    UNROLL for (int a = 0; a < D; ++a) along_edges[a] = map.volume * at[q].data.pulled[a];
    Wide sums[D] = {};
    for (int chunk = 0; chunk < CHUNKS<T>; ++chunk)
      UNROLL for (int a = 0; a < D; ++a) sums[a] += chunk_of(sigma, chunk) * chunk_of(fields + (q * D + a) * T, chunk);
    UNROLL for (int k = 0; k < D * WIDTH; ++k) along_edges[k / WIDTH] += LANE_OF(sums[k / WIDTH], k % WIDTH);
    UNROLL for (int a = 0; a < D; ++a) UNROLL for (int x = 0; x < D; ++x) gap[x] += along_edges[a] * edge[a][x];
    UNROLL for (int x = 0; x < (GAPS ? D : 0); ++x) {
      if (GAPS == 1) gaps[(cell * Q + q) * D + x] = weights[q] * inner<D>(inverse[x], gap) / map.volume;
      else cross += gaps[(cell * Q + q) * D + x] * gap[x];
    }
    const double beyond = at[q].data.rest - inner<M>(divergence, modes + q * M);
    at[q].terms[0] = weights[q] * product<D>(inverse, gap, gap), at[q].terms[1] = cross;
    at[q].terms[2] = weights[q] * beyond * beyond, at[q].terms[3] = softness;
  });
  team.sync();
  if (KEEP) team.each(T, [&](int i) { kept[cell * (T + 1) + i] = sigma[i]; });
  if (team.rank()) return;
  double error = 0, cross = 0, missed = 0, softness = 0;
  NO_UNROLL for (int q = 0; q < Q; ++q) {
    error += at[q].terms[0], cross += at[q].terms[1], missed += at[q].terms[2];
    softness = at[q].terms[3] > softness ? at[q].terms[3] : softness;
  }

  constexpr double PI = 3.141592653589793;
  double data = sqrt(missed);
  UNROLL for (int i = 0; i <= D; ++i)
    if (const int neighbour = neighbours[cell * (D + 1) + i]; neighbour < 0) data += sqrt(1 + 2 * PI / D) * boundary[-1 - neighbour];
  if (GAPS == 2) products[cell] = cross;
  errors[cell] = fabs(error) / map.volume;
  double square = DIFFUSION == BY_POINT ? softness * squared_diameter<D>(points, cells, cell) : 0;
  UNROLL for (int a = 0; a < (DIFFUSION == BY_POINT ? 0 : D); ++a)  // the diameter in the metric of A⁻¹
    UNROLL for (int b = 0; b <= a; ++b) {
      double side[D];
      UNROLL for (int x = 0; x < D; ++x) side[x] = edge[a][x] - (b < a ? edge[b][x] : 0);
      const double length = product<D>(inverse, side, side);
      square = length > square ? length : square;
    }
  oscillations[cell] = square / map.volume * data * data / (PI * PI);
  if (KEEP) {
    double left = divergence[0];
    for (int i = 0; i < (D + 1) * F; ++i) left -= outflows[i % F] * sigma[i];
    kept[cell * (T + 1) + T] = left;
  }
}
