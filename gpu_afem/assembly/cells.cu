// Integrals over cells. cells.py explains the tables and the constants.

#include "assembly/samples.cuh"

template <int D, int N, int Q, int SOURCE, int FLUX>
KERNEL cell_loads(Index cell, In<double> points, In<int> cells, In<double> weights,
                  In<double> values, In<double> along, In<double> source, In<double> flux,
                  Out<double> out) {
  const Simplex<D> map = simplex<D>(points, cells, cell);
  double load[N] = {};
  NO_UNROLL for (int q = 0; q < Q; ++q) {
    if (SOURCE) {
      const double f = weights[q] * *sample<SOURCE, Q, 1>(source, cell, q);
      for (int i = 0; i < N; ++i) load[i] += f * values[q * N + i];
    }
    if (FLUX) {
      double pulled[D];
      map.to_cell(sample<FLUX, Q, D>(flux, cell, q), pulled);
      UNROLL for (int a = 0; a < D; ++a)
        for (int i = 0; i < N; ++i) load[i] += weights[q] * pulled[a] * along[(q * D + a) * N + i];
    }
  }
  for (int i = 0; i < N; ++i) out[cell * N + i] = map.volume * load[i];
}

template <int D, int N, int Q, int DIFFUSION, int SIZE, int REACTION>
KERNEL cell_energies(Index cell, In<double> points, In<int> cells, In<int> dofs,
                     In<double> weights, In<double> along, In<double> diffusion,
                     In<double> reaction, In<double> u, Out<double> energies, Out<double> noise) {
  const Simplex<D> map = simplex<D>(points, cells, cell);
  double local[N], energy = 0, steepness = 0, size = 0, stiffness = 0;
  for (int i = 0; i < N; ++i) local[i] = u[dofs[cell * N + i]];
  NO_UNROLL for (int q = 0; q < Q; ++q) {
    double gradient[D], flux[D];
    gradient_at<D, N>(map, along + q * D * N, local, gradient);
    diffuse<D, SIZE>(sample<DIFFUSION, Q, SIZE>(diffusion, cell, q), gradient, flux);
    energy += weights[q] * inner<D>(flux, gradient);
  }
  energies[cell] = map.volume * energy;

  const double* a = sample<DIFFUSION, Q, SIZE>(diffusion, cell, 0);
  const double c = *sample<REACTION, Q, 1>(reaction, cell, 0);
  for (int k = 0; k < SIZE; ++k) stiffness += a[k] * a[k];
  for (int k = 0; k < D; ++k) steepness += inner<D>(map.gradient[k], map.gradient[k]);
  for (int i = 0; i <= D; ++i) size += local[i] * local[i];
  const double diagonal = sqrt(stiffness) * steepness;
  noise[cell] = size * map.volume * (diagonal + (REACTION ? c * c / diagonal : 0));
}
