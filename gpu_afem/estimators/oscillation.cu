// The oscillation of the volume residual on vertex patches. See oscillation.py.

#include "backend/teams.cuh"
#include "spaces/geometry.cuh"
#include "spaces/sweep.cuh"

// The M monomials at x. Each after the first is an earlier one times a coordinate.
template <int D, int M> DEVICE void monomials(In<int> recipe, const double* x, double* out) {
  out[0] = 1;
  for (int m = 1; m < M; ++m) out[m] = out[recipe[2 * m]] * x[recipe[2 * m + 1]];
}

// step(m, k) for top ≤ m ≤ k < M.
template <int M, class Step> DEVICE void each_entry(Team team, int top, Step step) {
  if constexpr (ALONE) for (int m = top; m < M; ++m) for (int k = m; k < M; ++k) step(m, k);
  else team.each(M - top, M, [&](int m, int k) INLINE { if (k >= top + m) step(top + m, k); });
}

template <int D, int N, int Q, int M>
KERNEL patch_oscillations(Team team, In<int> sweep, In<bool> is_inner, In<int> starts,
                          In<int> stars, In<double> points, In<int> cells, In<double> volumes,
                          In<double> barycentric, In<double> weights, In<int> recipe,
                          In<double> residuals, Out<double> out) {
  const Index vertex = in_sweep(sweep, team.item);
  const int first = starts[vertex], last = starts[vertex + 1];
  if (team.rank() == 0) out[vertex] = 0;
  if (!is_inner[vertex]) return;
  const double base = residuals[Index(stars[first] / N) * Q];  // so that a constant gives exactly 0
  bool varies = false;
  for (int s = first; s < last && !varies; ++s)
    for (int q = 0; q < Q; ++q) varies |= residuals[Index(stars[s] / N) * Q + q] != base;
  if (!varies) return;

  const auto corner = [=](int s, int i) {
    return points + Index(cells[Index(stars[s] / N) * (D + 1) + (stars[s] % N + i) % (D + 1)]) * D;
  };
  double diameter = 0;
  for (int s = first; s < last; ++s)
    for (int i = 1; i <= D; ++i)
      for (int t = s; t < last; ++t)
        UNROLL for (int j = 1; j <= D; ++j) {
          const double square = squared_distance<D>(corner(s, i), corner(t, j));
          diameter = square > diameter ? square : diameter;
        }
  const double scale = 2 / sqrt(diameter);

  // A team takes POINTS points at a time. The Gram matrix is filled from its diagonal on.
  constexpr int POINTS = ALONE ? 1 : 32;
  SHARED double gram[M][M], fit[M], basis[POINTS][M], weight[POINTS], value[POINTS], misfits[POINTS];
  each_entry<M>(team, 0, [&](int m, int k) { gram[m][k] = 0; });
  team.each(M, [&](int m) { fit[m] = 0; });
  team.each(POINTS, [&](int p) { misfits[p] = 0; });
  NO_UNROLL for (int pass = 0; pass < 2; ++pass) {  // fit the polynomial, then measure the rest
    for (int s = first; s < last; ++s) {
      const Index cell = stars[s] / N;
      double offset[D + 1][D];
      UNROLL for (int i = 0; i <= D; ++i)
        UNROLL for (int x = 0; x < D; ++x)
          offset[i][x] = scale * (points[Index(cells[cell * (D + 1) + i]) * D + x] - corner(first, 0)[x]);
      NO_UNROLL for (int begin = 0; begin < Q; begin += POINTS) {
        const int count = ALONE || Q - begin > POINTS ? POINTS : Q - begin;
        team.sync();
        team.each(count, [&](int p) INLINE {
          const int q = begin + p;
          double at[D] = {};
          UNROLL for (int i = 0; i <= D; ++i)
            UNROLL for (int x = 0; x < D; ++x) at[x] += barycentric[q * (D + 1) + i] * offset[i][x];
          monomials<D, M>(recipe, at, basis[p]);
          weight[p] = volumes[cell] * weights[q], value[p] = residuals[cell * Q + q] - base;
          if (pass == 0) return;
          const double gap = value[p] - inner<M>(fit, basis[p]);
          misfits[p] += weight[p] * gap * gap;
        });
        if (pass == 1) continue;
        team.sync();
        each_entry<M>(team, 0, [&](int m, int k) INLINE {
          for (int p = 0; p < count; ++p) gram[m][k] += weight[p] * basis[p][m] * basis[p][k];
        });
        team.each(M, [&](int m) INLINE {
          for (int p = 0; p < count; ++p) fit[m] += weight[p] * basis[p][m] * value[p];
        });
      }
    }
    team.sync();
    if (pass == 1) break;
    const double floor = 1e-14 * gram[0][0];  // a thin patch makes the monomials nearly dependent
    team.sync();
    team.each(M, [&](int m) { gram[m][m] += floor; });
    for (int j = 0; j < M; ++j) {
      team.sync();
      const double inverse = 1 / gram[j][j];
      each_entry<M>(team, j + 1, [&](int m, int k) INLINE { gram[m][k] -= gram[j][m] * inverse * gram[j][k]; });
      team.each(M - j - 1, [&](int m) { fit[j + 1 + m] -= gram[j][j + 1 + m] * inverse * fit[j]; });
    }
    team.sync();
    for (int m = M - 1; m >= 0 && team.rank() == 0; --m) {
      for (int k = m + 1; k < M; ++k) fit[m] -= gram[m][k] * fit[k];
      fit[m] /= gram[m][m];
    }
  }
  const double misfit = folded(team, misfits);
  if (team.rank() == 0) out[vertex] = diameter * misfit;
}

template <int D, int N, int Q, int DIVIDED>
KERNEL cell_oscillations(Index cell, In<int> cells, In<bool> is_inner, In<int> starts,
                         In<double> by_vertex, In<double> sizes, In<double> volumes,
                         In<double> weights, In<double> residuals, In<double> moduli,
                         Out<double> out) {
  double sum = 0;
  bool covered = false;
  UNROLL for (int i = 0; i <= D; ++i) {
    const int vertex = cells[cell * (D + 1) + i];
    sum += by_vertex[vertex] / (DIVIDED ? starts[vertex + 1] - starts[vertex] : 1);
    covered |= is_inner[vertex];
  }
  if (!covered)
    for (int q = 0; q < Q; ++q) {
      const double term = sizes[cell] * residuals[cell * Q + q];
      sum += volumes[cell] * weights[q] * term * term;
    }
  out[cell] = sum / moduli[cell];
}
