// The residuals of the strong form on a cell. strong_form.py explains the method and the tables.
#include "backend/teams.cuh"
#include "forms/pointwise.cuh"

#undef ITEM_LOOP
#define ITEM_LOOP INDEPENDENT  // at degree 1, the square roots are most of the work

enum Volume { NORM, MEAN_AND_REST, POINTWISE };

constexpr int E = OUTPUTS / T;  // equations
constexpr bool SIMPLEX = V == D + 1, UNIFORM = AFFINE && !CURVED;
constexpr int FACETS = SIMPLEX ? D + 1 : 2 * D, CODES = SIMPLEX ? 1 << (D * (D - 1) / 2) : 1;

// The facet's outer normal is a multiple of Σ_a normal(facet, a) ∇ξ_a.
DEVICE int normal(int facet, int a) {
  return SIMPLEX ? (facet == 0) - (facet == a + 1) : (facet / 2 == a) * (facet % 2 * 2 - 1);
}

template <int MODES, int F, int VOLUME, int DIAMETER>
KERNEL cell_residuals(Team team, CELL_DATA, In<double> project, In<double> differentiate,
                      In<double> to_facets, Out<double> sizes, Out<double> volume,
                      Out<double> traces, Out<double> areas) {
  constexpr int POINTS = ALONE ? 1 : 32;  // at a time
  const Index cell = team.item;
  Cell here(CELL_ARGUMENTS);
  // modes[e][a]: the projection of F_e·∇ξ_a, times the volume if that varies within the cell
  SHARED double sinks[Q][E], modes[E * D][MODES], volumes[UNIFORM ? 1 : Q], pulled[POINTS][E * D], slopes[POINTS][D];
  double measure = 0, sections[D] = {};
  team.each(E * D, MODES, [&](int row, int m) { modes[row][m] = 0; });
  NO_UNROLL for (int first = 0; first < Q; first += POINTS) {
    const int count = ALONE || Q - first > POINTS ? POINTS : Q - first;
    team.sync();
    team.each(count, [&](int k) INLINE {
      double terms[OUTPUTS];
      here.move_to(first + k);
      here.evaluate(first + k, terms);
      UNROLL for (int e = 0; e < E; ++e) {
        sinks[first + k][e] = terms[e * T];
        here.map.to_cell(terms + e * T + 1, pulled[k] + e * D);
        UNROLL for (int a = 0; a < D * !UNIFORM; ++a) pulled[k][e * D + a] *= here.map.volume;
      }
      if (!UNIFORM) volumes[first + k] = here.map.volume;
      UNROLL for (int a = 0; a < D * !SIMPLEX; ++a) slopes[k][a] = sqrt(inner<D>(here.map.gradient[a], here.map.gradient[a]));
    });
    team.sync();
    team.each(E * D, MODES, [&](int row, int m) {
      for (int k = 0; k < count; ++k) modes[row][m] += project[(first + k) * MODES + m] * pulled[k][row];
    });
    for (int k = 0; k < (UNIFORM ? first == 0 : count); ++k) {
      const double share = UNIFORM ? here.map.volume : weights[first + k] * volumes[first + k];
      measure += share;
      UNROLL for (int a = 0; a < D * !SIMPLEX; ++a) sections[a] += share * slopes[k][a];
    }
  }
  team.sync();
  team.each_large(Q, [&](int q) INLINE {
    UNROLL_IF(E * MODES <= 12) for (int e = 0; e < E; ++e) {
      double divergence = 0;
      UNROLL_ON_DEVICE_IF(MODES <= 27) for (int a = 0; a < D * (MODES > 1); ++a)
        divergence += inner<MODES>(differentiate + (q * D + a) * MODES, modes[e * D + a]);
      sinks[q][e] = (UNIFORM ? divergence : divergence / volumes[q]) - sinks[q][e];
      if (VOLUME == POINTWISE) volume[(cell * Q + q) * E + e] = sinks[q][e];
    }
  });
  team.sync();

  if (team.rank() == 0) {
    UNROLL for (int a = 0; a < D * !SIMPLEX; ++a) areas[cell * D + a] = sections[a];
    const double h = sizes[cell] = DIAMETER ? sqrt(squared_diameter<D, V>(points, cells, cell)) : mesh_size<D>(measure);
    double square = 0, mean = 0;
    NO_UNROLL for (int q = 0; q < Q; ++q)
      UNROLL for (int e = 0; e < E; ++e) {
        mean += weights[q] * sinks[q][e];
        square += weights[q] * (UNIFORM ? measure : volumes[q]) * (h * sinks[q][e]) * (h * sinks[q][e]);
      }
    if (VOLUME == NORM) volume[cell] = square;
    if (VOLUME == MEAN_AND_REST) {
      square = 0;
      for (int q = 0; q < Q; ++q) square += weights[q] * (sinks[q][0] - mean) * (sinks[q][0] - mean);
      volume[2 * cell] = measure * (h * mean) * (h * mean);
      volume[2 * cell + 1] = measure * h * h * square;
    }
  }

  const auto write_traces = [&](int facet) {
    double scale = UNIFORM ? measure : 1;
    int code = 0;
    if constexpr (SIMPLEX) {  // the straight facet has the area D |T| |∇λ|
      double mix[D], gradient[D];
      UNROLL for (int a = 0; a < D; ++a) mix[a] = normal(facet, a);
      here.straight.to_space(mix, gradient);
      scale = sqrt(D * (UNIFORM ? measure : 1 / here.straight.volume) / sqrt(inner<D>(gradient, gradient)));
      code = F > 1 ? facet_order_code<D>(cells, cell, facet) : 0;
    }
    const double* table = to_facets + (facet * CODES + code) * MODES * F;
    UNROLL for (int e = 0; e < E; ++e) {
      double trace[F] = {};
      UNROLL_ON_DEVICE_IF(E * MODES <= 12) for (int m = 0; m < MODES; ++m) {
        double mode = 0;
        UNROLL for (int a = 0; a < D; ++a) if (normal(facet, a)) mode += normal(facet, a) * modes[e * D + a][m];
        for (int f = 0; f < F; ++f) trace[f] += mode * table[m * F + f];
      }
      for (int f = 0; f < F; ++f) traces[((cell * FACETS + facet) * E + e) * F + f] = scale * trace[f];
    }
  };
  if constexpr (ALONE && MODES <= 6) {
    UNROLL for (int facet = 0; facet < FACETS; ++facet) write_traces(facet);
  } else {  // unrolled, this would take a minute to compile
    team.each_large(FACETS, write_traces);
  }
}
