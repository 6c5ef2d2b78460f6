// The geometry map of curved cells. See curved.py and mesh/curvature.py.
#include "backend/lanes.cuh"
#include "backend/teams.cuh"
#include "spaces/geometry.cuh"

// A cell in a patch. Its reference coordinates η are an affine function of the patch's ξ.
template <int D, int V, int ORDER> struct InPatch {
  static constexpr bool SIMPLEX = V == D + 1;
  static constexpr int R = ORDER + 1;
  static constexpr int TERMS = !SIMPLEX ? R * R * (D == 3 ? R : 1) : D == 2 ? R * (R + 1) / 2 : R * (R + 1) * (R + 2) / 6;
  static constexpr double CENTRE = SIMPLEX ? 1.0 / V : 0.5;
  const double *coefficients, *frame;
  double centre[D], to_patch[D][D];  // ξ at the cell's centre, and ∂ξ_b/∂η_a

  METHOD InPatch(Index cell, Index patch, In<double> points, In<int> cells, In<double> frames, In<double> all)
      : coefficients(all + patch * TERMS * D), frame(frames + patch * 24) {
    double target[D] = {}, edge[D][D] = {};
    UNROLL for (int v = 0; v < V; ++v)
      UNROLL for (int x = 0; x < D; ++x) {
        const double corner = points[Index(cells[cell * V + v]) * D + x];
        const double step = corner - points[Index(cells[cell * V]) * D + x];
        target[x] += (corner - frame[x]) * (1.0 / V);
        UNROLL for (int a = 0; a < D; ++a)
          if (!SIMPLEX || v == a + 1) edge[a][x] += step * (SIMPLEX ? 1 : (v >> a & 1 ? 2.0 : -2.0) / V);
      }
    UNROLL for (int a = 0; a < D; ++a) centre[a] = SIMPLEX ? 0 : CENTRE;
    NO_UNROLL for (int step = 0; step < (SIMPLEX ? 1 : 20); ++step) {  // Newton's method
      double gap[D], move[D], own[D][D], size = 0;
      UNROLL for (int x = 0; x < D; ++x) gap[x] = target[x];
      UNROLL for (int m = 1; m < (SIMPLEX ? 0 : 1 << D); ++m) {
        double product = 1;
        UNROLL for (int b = 0; b < D; ++b) if (m >> b & 1) product *= centre[b];
        UNROLL for (int x = 0; x < D; ++x) gap[x] -= product * frame[m * 3 + x];
      }
      UNROLL for (int k = 0; k < D * D; ++k) own[k / D][k % D] = straight_edge(centre, k / D, k % D);
      const CellMap<D> map = inverted_map<D, V>(own);
      map.to_cell(gap, move);
      UNROLL for (int a = 0; a < D; ++a) map.to_cell(edge[a], to_patch[a]), centre[a] += move[a], size += fabs(move[a]);
      if (size < 1e-13) break;
    }
  }

  // ∂x/∂ξ_a of the straight patch, which is Σ_m frame[m] Π ξ_b over the bits b of m.
  template <class Number> METHOD Number straight_edge(const Number* xi, int a, int x) const {
    Number sum = Number{} + frame[(3 << a) + x];
    UNROLL for (int m = 3; m < (SIMPLEX ? 0 : 1 << D); ++m) {
      if (!(m >> a & 1) || m == 1 << a) continue;
      Number product = Number{} + frame[m * 3 + x];
      UNROLL for (int b = 0; b < D; ++b) if (b != a && m >> b & 1) product *= xi[b];
      sum += product;
    }
    return sum;
  }

  // ξ of the rule's points from q on. Beyond its Q points, the last one is repeated.
  template <int Q> METHOD void place(In<double> rule, int q, Wide* xi) const {
    UNROLL for (int b = 0; b < D; ++b) xi[b] = Wide{} + centre[b];
    UNROLL for (int a = 0; a < D; ++a) {
      Wide eta;
      UNROLL for (int lane = 0; lane < WIDTH; ++lane) LANE_OF(eta, lane) = rule[(q + lane < Q ? q + lane : Q - 1) * D + a];
      UNROLL for (int b = 0; b < D; ++b) xi[b] += (eta - CENTRE) * to_patch[a][b];
    }
  }

  // The displacement found[0][c] and its derivatives found[1 + a][c], by Horner's scheme.
  METHOD void evaluate(const Wide* xi, Wide (&found)[4][D]) const {
    const Wide x = xi[0] - CENTRE, y = xi[1] - CENTRE, z = xi[D - 1] - CENTRE, zero = {};
    UNROLL_ON_DEVICE_IF(true) for (int c = 0; c < D; ++c) {
      const double* term = coefficients + c - D;
      Wide solid = {}, solid_x = {}, solid_y = {}, solid_z = {};
      UNROLL_IF(false) for (int k = D == 3 ? ORDER : 0; k >= 0; --k) {
        Wide plane = {}, plane_x = {}, plane_y = {};
        UNROLL_IF(false) for (int j = 0; j <= ORDER; ++j) {
          if (j > ORDER - k * SIMPLEX) continue;
          Wide line = *(term += D) - zero, line_x = {};
          UNROLL_IF(false) for (int i = 0; i < ORDER; ++i)
            if (!SIMPLEX || i < j) line_x = i ? line_x * x + line : line, line = line * x + *(term += D);
          plane_x = plane_x * y + line_x, plane_y = plane_y * y + plane, plane = plane * y + line;
        }
        solid_x = solid_x * z + plane_x, solid_y = solid_y * z + plane_y;
        solid_z = solid_z * z + solid, solid = solid * z + plane;
      }
      found[0][c] = solid, found[1][c] = solid_x, found[2][c] = solid_y, found[3][c] = solid_z;
    }
  }
};

template <int D, int V, int ORDER, int Q>
KERNEL curved_maps(Team team, In<int> chosen, In<double> points, In<int> cells, In<int> patches,
                   In<double> frames, In<double> coefficients, In<double> rule, Out<double> out) {
  const Index item = team.item;
  const InPatch<D, V, ORDER> here(chosen[item], patches[chosen[item]], points, cells, frames, coefficients);
  team.each_large((Q + WIDTH - 1) / WIDTH, [&](int chunk) INLINE {
    const int q = chunk * WIDTH;
    Wide xi[D], found[4][D], edge[D][D] = {}, cofactor[D][D], determinant = {};
    here.template place<Q>(rule, q, xi);
    here.evaluate(xi, found);
    UNROLL for (int k = 0; k < D * D; ++k) {
      const Wide in_patch = here.straight_edge(xi, k / D, k % D) + found[1 + k / D][k % D];
      UNROLL for (int a = 0; a < D; ++a) edge[a][k % D] += here.to_patch[a][k / D] * in_patch;
    }
    cofactors<D>(edge, cofactor);
    UNROLL for (int x = 0; x < D; ++x) determinant += edge[0][x] * cofactor[0][x];
    const Wide inverse = 1 / determinant;
    UNROLL for (int k = 0; k < D * D; ++k) cofactor[k / D][k % D] *= inverse;
    UNROLL for (int lane = 0; lane < WIDTH; ++lane) {
      if (q + lane >= Q) break;
      double* own = out + (item * Q + q + lane) * (D * D + 1);
      UNROLL for (int k = 0; k < D * D; ++k) own[k] = LANE_OF(cofactor[k / D][k % D], lane);
      own[D * D] = fabs(LANE_OF(determinant, lane)) * (V > D + 1 ? 1 : D == 2 ? 0.5 : 1.0 / 6);
    }
  });
}

// x[axis][item][q], as `map_points` leaves it.
template <int D, int V, int ORDER, int Q>
KERNEL displace_points(Team team, Index items, In<int> chosen, In<double> points, In<int> cells,
                       In<int> patches, In<double> frames, In<double> coefficients, In<double> rule,
                       Out<double> x) {
  const Index item = team.item;
  if (patches[chosen[item]] < 0) return;
  const InPatch<D, V, ORDER> here(chosen[item], patches[chosen[item]], points, cells, frames, coefficients);
  team.each_large((Q + WIDTH - 1) / WIDTH, [&](int chunk) INLINE {
    const int q = chunk * WIDTH;
    Wide xi[D], found[4][D];
    here.template place<Q>(rule, q, xi);
    here.evaluate(xi, found);
    UNROLL for (int lane = 0; lane < WIDTH; ++lane)
      UNROLL for (int c = 0; c < D; ++c)
        if (q + lane < Q) x[(c * items + item) * Q + q + lane] += LANE_OF(found[0][c], lane);
  });
}
