// Element matrices, from the terms of a bilinear form. See matrices.py.
#include "backend/lanes.cuh"
#include "backend/teams.cuh"
#include "forms/pointwise.cuh"

// Bit a T + b of PAIRS: the trial function's entry a meets the test function's entry b.
template <int PAIRS, int K> KERNEL cell_factors(Index cell, CELL_DATA, Out<double> factors) {
  Cell here(CELL_ARGUMENTS);
  UNROLL_IF(M <= 3) for (int l = 0; l < M; ++l) {
    int first = 0;
    UNROLL for (int a = 0; a < T; ++a) {
      double unit[M * T], terms[OUTPUTS], pulled[T];
      UNROLL for (int j = 0; j < M * T; ++j) unit[j] = j == l * T + a;
      here.evaluate(0, unit, terms);
      int next = first;
      UNROLL for (int k = 0; k < M; ++k) {
        here.pull_back(terms + k * T, 1, pulled);
        next = first;
        UNROLL for (int b = 0; b < T; ++b)
          if (PAIRS >> (a * T + b) & 1) factors[((cell * K + next++) * M + l) * M + k] = pulled[b];
      }
      first = next;
    }
  }
}

// For a few points at a time, the form is first taken between unit functions. Those numbers then
// meet WIDTH test functions and TILE trial functions at once. Bit a of TRIALS: the form uses the
// trial function's entry a.
template <int CHOSEN, int TRIALS> KERNEL cell_matrices(Team team, CELL_DATA, In<int> chosen, Out<double> out) {
  constexpr int MOST = (ALONE ? 16 : 32) / (M > 3 ? 8 : 1), POINTS = Q < MOST ? Q : MOST, TILE = N < 10 ? N : 10;
  constexpr int ROWS = (N + WIDTH - 1) / WIDTH, TILES = (N + TILE - 1) / TILE;
  const Index item = team.item, cell = CHOSEN ? chosen[item] : item;
  const auto table = [=](int q, int a) { return a ? derivatives + (q * D + a - 1) * N : values + q * N; };
  Cell here(CELL_ARGUMENTS);
  NO_UNROLL for (int first = 0; first < Q; first += POINTS)
    NO_UNROLL for (int l = 0; l < M; ++l) {
      const int count = Q - first < POINTS ? Q - first : POINTS;
      SHARED double units[POINTS][T][M * T];
      team.sync();
      team.each_large(count, [&](int q) INLINE {
        here.move_to(first + q);
        UNROLL_IF(M == 1) for (int a = 0; a < T; ++a) {
          if (!(TRIALS >> a & 1)) continue;
          double unit[M * T], terms[OUTPUTS];
          UNROLL for (int j = 0; j < M * T; ++j) unit[j] = j == l * T + a;
          here.evaluate(first + q, unit, terms);
          UNROLL for (int k = 0; k < M; ++k) here.pull_back(terms + k * T, weights[first + q], units[q][a] + k * T);
        }
      });
      team.sync();
      team.each_large(M * TILES * ROWS, [&](unsigned piece) INLINE {
        const int i = piece % ROWS * WIDTH, k = piece / ROWS % M, j = piece / (ROWS * M) * TILE;
        // The last rows and columns overlap those before them, so that nothing is read beyond N.
        const int row = i + WIDTH <= N ? i : N < WIDTH ? 0 : N - WIDTH, column = j + TILE <= N ? j : N - TILE;
        Wide sums[TILE] = {};
        NO_UNROLL for (int q = 0; q < count; ++q) {
          Wide tested[T] = {};
          UNROLL for (int b = !HAS_SINK; b < (HAS_FLUX ? T : 1); ++b) {
            Wide test = {};
            if constexpr (N >= WIDTH) test = *reinterpret_cast<const Wide*>(table(first + q, b) + row);
            UNROLL for (int lane = 0; lane < N * (N < WIDTH); ++lane) LANE_OF(test, lane) = table(first + q, b)[lane];
            UNROLL for (int a = 0; a < T; ++a) if (TRIALS >> a & 1) tested[a] += test * units[q][a][k * T + b];
          }
          UNROLL for (int a = 0; a < T; ++a)
            UNROLL for (int t = 0; t < TILE * (TRIALS >> a & 1); ++t) sums[t] += tested[a] * table(first + q, a)[column + t];
        }
        UNROLL for (int t = 0; t < TILE; ++t) {
          double* own = out + ((item * N + column + t) * M + l) * N * M + row * M + k;
          UNROLL for (int lane = 0; lane < WIDTH; ++lane)
            if (column + t >= j && row + lane >= i && row + lane < N)
              own[lane * M] = (first ? own[lane * M] : 0) + LANE_OF(sums[t], lane);
        }
      });
    }
}
