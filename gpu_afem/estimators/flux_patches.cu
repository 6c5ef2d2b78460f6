// The patch problems of the equilibration. See flux_patches.py.

#include "spaces/geometry.cuh"

constexpr double LEAK = 1e-14;

// Solve a x = b in place. a is symmetric, packed by columns from the diagonal down, and sparse.
DEVICE void solve_packed(int n, double* a, double* b) {
  double* column = a;  // indexed by row
  for (int j = 0; j < n; column += n - ++j) {
    const double inverse = column[j] == 0 ? 0 : 1 / column[j];
    double* later = column;
    for (int k = j + 1; k < n; ++k) {
      later += n - k;
      if (column[k] == 0) continue;
      const double multiplier = column[k] * inverse;
      for (int i = k; i < n; ++i) later[i] -= multiplier * column[i];
      b[k] -= multiplier * b[j];
      column[k] = multiplier;
    }
    b[j] *= inverse;
  }
  for (int j = n - 1; j >= 0; --j) {
    column -= n - j - 1;
    double sum = b[j];
    for (int i = n - 1; i > j; --i) sum -= column[i] * b[i];
    b[j] = sum;
  }
}

// Each thread solves the patches of RUN vertices, one after another, in its own work space.
template <int D, int N, int U, int F, int T, int RUN>
KERNEL solve_flux_patches(Index run, int total, In<int> vertices, In<Index> offsets,
                          In<int> starts, In<int> stars, In<int> cells, In<int> twins,
                          In<bool> is_free, In<bool> is_open, In<double> volumes, In<int> ranks,
                          In<double> masses, In<double> outflows, In<double> metrics,
                          In<double> prescribed, Scratch<double> work, Out<double> pieces) {
  constexpr int W = D + 1, K = D * W / 2, B = U - W * F, CODES = 1 << (D * (D - 1) / 2);
  for (Index turn = run * RUN; turn < (run + 1) * RUN && turn < total; ++turn) {
    const int centre = vertices[turn], size = starts[centre + 1] - starts[centre];
    const int* star = stars + starts[centre];

    // Number the facets whose flux is unknown: from 1, and negative as seen from the second side.
    double* numbers = work + (offsets[run] - offsets[0]);
    int facets = 0;
    bool closed = true;
    double surplus = 0, volume = 0;
    for (int s = 0; s < size; ++s) {
      const Index cell = star[s] / N;
      const int corner = star[s] % N;
      for (int i = 0; i < W; ++i) {
        const int twin = twins[cell * W + i];
        const bool open = twin < 0 && is_open[-1 - twin] && !is_free[centre];
        closed &= !open;
        numbers[s * W + i] = open || (i != corner && twin > cell * W + i) ? ++facets : 0;
        if (i != corner && twin >= 0 && twin < cell * W + i) {
          int t = 0;  // stars are sorted by cell
          while (star[t] / N < twin / W) ++t;
          numbers[s * W + i] = -numbers[t * W + twin % W];
        }
      }
      volume += volumes[cell];
    }
    const int first_cell = size * B + facets * F, n = first_cell + size;
    double *b = numbers + size * W, *a = b + n;
    for (Index k = 0; k < n + Index(n) * (n + 1) / 2; ++k) b[k] = 0;
    const auto entry = [=](int row, int column) -> double& {  // for row ≥ column
      return a[Index(column) * n - Index(column) * (column + 1) / 2 + row];
    };

    NO_UNROLL for (int pass = 0; pass < 2; ++pass) {  // assemble, then hand out the solution
      for (int s = 0; s < size; ++s) {
        const Index cell = star[s] / N;
        const int corner = star[s] % N;
        double* piece = pieces + (cell * W + corner) * (U + 1);
        int rows[U];      // each unknown's row, or -1 where it is known
        double share[U];  // its sign, or the known value
        NO_UNROLL for (int i = 0; i < W; ++i) {
          const int number = int(numbers[s * W + i]), twin = twins[cell * W + i];
          const int* rank = ranks + (i * CODES + facet_order_code<D>(cells, cell, i)) * F;
          for (int f = 0; f < F; ++f) {
            rows[i * F + f] = number ? size * B + ((number < 0 ? -number : number) - 1) * F + rank[f] : -1;
            share[i * F + f] = (number > 0) - (number < 0);
          }
          if (twin < 0 && !number && i != corner) {
            int place = 0;  // of the centre among the facet's sorted vertices
            for (int j = 0; j < W; ++j) place += j != i && cells[cell * W + j] < centre;
            for (int f = 0; f < F; ++f) share[i * F + f] = prescribed[(Index(-1 - twin) * D + place) * F + rank[f]];
          }
        }
        for (int k = 0; k < B; ++k) rows[W * F + k] = s * B + k, share[W * F + k] = 1;
        if (pass == 1) {
          for (int i = 0; i < U; ++i) piece[i] = rows[i] < 0 ? share[i] : share[i] * b[rows[i]];
          continue;
        }

        const double* metric = metrics + cell * K;
        double outflow = piece[U];
        NO_UNROLL for (int j = 0; j < U; ++j) {
          if (share[j] == 0) continue;
          double column[U] = {};
          UNROLL for (int k = 0; k < K; ++k)
            for (int i = 0; i < U; ++i) column[i] += share[j] * metric[k] * masses[(k * T + j) * T + i];
          const double leaving = j < W * F ? share[j] * outflows[j % F] : 0;
          if (rows[j] < 0) {
            for (int i = 0; i < U; ++i) if (rows[i] >= 0) b[rows[i]] -= share[i] * column[i];
            outflow -= leaving;
          } else {
            for (int i = 0; i < U; ++i) if (rows[i] >= rows[j]) entry(rows[i], rows[j]) += share[i] * column[i];
            entry(first_cell + s, rows[j]) = leaving;
            b[rows[j]] += share[j] * piece[j];
          }
        }
        entry(first_cell + s, first_cell + s) = -(closed && s == 0 ? 1 : LEAK) / metric[0];
        b[first_cell + s] = outflow;
        surplus += outflow;
      }
      if (pass == 1) break;
      if (closed) for (int s = 0; s < size; ++s) b[first_cell + s] -= surplus * volumes[star[s] / N] / volume;
      solve_packed(n, a, b);
    }
  }
}
