// The coupling of velocity and pressure on a cell, with N and M nodes. See divergence.py.

template <int D, int N, int M>
KERNEL cell_divergences(Index cell, Index size, In<double> slopes, In<double> reference,
                        In<int> dofs, In<double> u, Out<double> out) {
  double sums[M] = {}, slope[D][D];
  UNROLL for (int k = 0; k < D * D; ++k) slope[k / D][k % D] = slopes[cell * D * D + k];
  NO_UNROLL for (int n = 0; n < N; ++n) {
    double along[D] = {};
    UNROLL for (int x = 0; x < D; ++x) {
      const double value = u[x * size + dofs[cell * N + n]];
      UNROLL for (int a = 0; a < D; ++a) along[a] += slope[x][a] * value;
    }
    UNROLL for (int m = 0; m < M; ++m)
      UNROLL for (int a = 0; a < D; ++a) sums[m] += reference[(m * D + a) * N + n] * along[a];
  }
  UNROLL for (int m = 0; m < M; ++m) out[cell * M + m] = sums[m];
}

template <int D, int N, int M>
KERNEL add_forces(Index cell, int x, In<double> slopes, In<double> reference, In<int> dofs,
                  In<double> p, Out<double> local) {
  double sums[N] = {};
  NO_UNROLL for (int m = 0; m < M; ++m) {
    const double pressure = p[dofs[cell * M + m]];
    UNROLL for (int a = 0; a < D; ++a) {
      const double factor = slopes[(cell * D + x) * D + a] * pressure;
      UNROLL for (int n = 0; n < N; ++n) sums[n] += reference[(m * D + a) * N + n] * factor;
    }
  }
  UNROLL for (int n = 0; n < N; ++n) local[cell * N + n] += sums[n];
}
