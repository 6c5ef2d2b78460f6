// Vertex-patch problems, a bundle of LANES for each team (see patch_lists.py). A bundle of height n
// keeps A = L D Lᵀ packed column by column from the diagonal down, with scale / D in place of L's
// ones. Padding rows are zero throughout.

#include "backend/bundles.cuh"
#include "forms/matrices.cuh"

constexpr int CACHED = 200;  // the height up to which a bundle stays in a CPU core's cache

DEVICE int column_start(int j, int n) { return j * (2 * n - 1 - j) >> 1; }  // add the row

// The row of an entry with these W places in the patch of n rows from the place `top` on, or −1.
template <int W> DEVICE int row_among(const int* places, int top, int n) {
  static_assert(LANES == 4);
  unsigned row = n;
  UNROLL for (int k = 0; k < W; ++k) {
    const unsigned offset = places[k] - top, turned = offset >> 2 | offset << 30;  // huge in another lane
    row = turned < row ? turned : row;
  }
  return row < unsigned(n) ? row : -1;
}

// Update column j by the E earlier columns from k on. Taking several spares loads and stores.
template <int E> DEVICE void update_column(Bundle own, Interleaved a, int n, int j, int k) {
  const Interleaved column = a + column_start(j, n) + j;
  Interleaved earlier[E];
  Wide multipliers[E];
  UNROLL for (int e = 0; e < E; ++e) {
    earlier[e] = a + column_start(k + e, n) + j;
    multipliers[e] = earlier[e][0] * earlier[e][k + e - j];
  }
  own.each(n - j, [&](int i) INLINE {
    Wide sum = column[i];
    UNROLL for (int e = 0; e < E; ++e) sum -= multipliers[e] * earlier[e][i];
    column[i] = sum;
  });
}

// The same for a panel of P columns from j on, by the P columns from k on.
template <int P> DEVICE void update_panel(Bundle own, Interleaved a, int n, int j, int k) {
  SHARED Wide multipliers[P][P][CREWS];
  own.each(P * P, [&](int entry) INLINE {
    const int e = entry / P, c = entry % P;
    const Interleaved earlier = a + column_start(k + e, n);
    multipliers[e][c][own.lane] = earlier[j + c < n ? j + c : j] * earlier[k + e];
  });
  own.sync();
  own.each(n - j, [&](int i) INLINE {
    Wide sums[P] = {};
    Index lane = own.lane;
    READ_AGAIN(lane);  // the multipliers would not fit in registers
    Interleaved entry = a + column_start(k, n) + j + i;
    UNROLL_ON_DEVICE_IF(true) for (int e = 0; e < P; entry = entry + (n - 1 - k - e), ++e)
      UNROLL for (int c = 0; c < P; ++c) sums[c] += multipliers[e][c][lane] * entry[0];
    entry = a + column_start(j, n) + j + i;
    UNROLL for (int c = 0; c < P; entry = entry + (n - 1 - j - c), ++c)
      if (c <= i) entry[0] -= sums[c];
  });
  own.sync();
}

template <int N, int M, int S, int W, int K, int STORED>
KERNEL factorise_patches(Team team, In<int> starts, In<Index> offsets, In<int> node_places,
                         In<int> centres, In<double> scales, In<int> star_starts, In<int> stars,
                         In<int> star_nodes, In<int> dofs, In<double> factors,
                         In<double> reference, In<int> places, In<double> stored,
                         Out<double> packed) {
  const Bundle own(team);
  const Index bundle = team.item;
  const int first = starts[bundle], n = (starts[bundle + 1] - first) / LANES;
  const Interleaved a{packed + offsets[bundle] + own.lane};
  own.each(n * (n + 1) / 2, [&](int k) { a[k] = Wide{}; });

  int most_cells = 0;  // all crews must meet the same barriers
  UNROLL for (int lane = 0; lane < LANES * !ALONE; ++lane) {
    const int centre = centres[bundle * LANES + lane], count = star_starts[centre + 1] - star_starts[centre];
    most_cells = count > most_cells ? count : most_cells;
  }
  // Each entry's row in its patch or -1, and that column's start.
  SHARED int all_rows[CREWS][S * M], all_columns[CREWS][S * M];
  int *rows = all_rows[own.lane], *columns = all_columns[own.lane];
  NO_UNROLL for (int lane = own.lane; lane < own.lane + WIDTH; ++lane) {
    const int centre = centres[bundle * LANES + lane], begin = star_starts[centre], end = star_starts[centre + 1];
    for (int s = begin; s < (ALONE ? end : begin + most_cells); ++s) {
      const unsigned slot = stars[ALONE || s < end ? s : begin];
      const Index cell = slot / N;
      if (s + 1 < end) {
        const Index next = unsigned(stars[s + 1]) / N;
        PREFETCH(dofs + next * N), PREFETCH(dofs + next * N + N - 1);
        ElementMatrix<N, M, K, STORED>::prefetch(next, N, factors, places, stored);
      }
      const int* nodes = star_nodes + slot % N * S;
      const ElementMatrix<N, M, K, STORED> matrix(cell, factors, reference, places, stored);
      own.each(S * M, [&](int i) INLINE {
        const int row = row_among<W>(node_places + (Index(dofs[cell * N + nodes[i / M]]) * M + i % M) * W, first + lane, n);
        rows[i] = row, columns[i] = column_start(row, n);
      });
      own.sync();
      if (s < end) own.each_pair(S, [&](int j, int i) INLINE {
        if (M == 1 && (rows[i] | rows[j]) < 0) return;
        double block[M * M] = {};
        matrix.add_block(nodes[i], nodes[j], block);
        UNROLL for (int b = 0; b < M * M; ++b) {
          const int test = i * M + b / M, trial = j * M + b % M;
          const int below = columns[trial] + rows[test], above = columns[test] + rows[trial];
          if (test >= trial && (rows[test] | rows[trial]) >= 0)  // the lower triangle comes first
            LANE_OF(a[below < above ? below : above], lane) += block[b];
        }
      });
      own.sync();
    }
  }

  constexpr int PANEL = S * M > 9 ? 12 : 0;  // columns that stay in the cache while the earlier ones pass
  NO_UNROLL for (int j = 0, done = 0; j < n; ++j) {
    if constexpr (PANEL > 0)
      if (j == done + PANEL && (!ALONE || n > 8 * PANEL)) {
        NO_UNROLL for (int k = 0; k < j; k += PANEL) update_panel<PANEL>(own, a, n, j, k);
        done = j;
      }
    int k = done;
    NO_UNROLL for (; k + 4 <= j; k += 4) update_column<4>(own, a, n, j, k);
    NO_UNROLL for (; k < j; ++k) update_column<1>(own, a, n, j, k);
    own.sync();
    const Interleaved column = a + column_start(j, n) + j;
    const Wide inverse = 1 / (column[0] == 0 ? Wide{} + 1 : column[0]);
    own.each(n - j - 1, [&](int i) { column[1 + i] = column[1 + i] * inverse; });
    own.sync();
  }
  const Wide scale = *reinterpret_cast<const Wide*>(scales + bundle * LANES + own.lane);
  own.each(n, [&](int j) {
    Wide& pivot = a[column_start(j, n) + j];
    pivot = pivot == 0 ? pivot : scale / pivot;
  });
}

// Solve for the P rows from j on, which each thread does for itself, and take them out of the rows
// below or, if BACK, above. They are stored after the barrier, when no thread reads their loads.
template <int P, bool BACK> DEVICE void substitute(Bundle own, Interleaved a, Interleaved x, int n, int j) {
  Interleaved columns[P];
  Wide found[P];
  UNROLL for (int c = 0; c < P; ++c) columns[c] = a + column_start(j + c, n), found[c] = x[j + c];
  if constexpr (BACK) {
    UNROLL for (int c = P - 2; c >= 0; --c)
      UNROLL for (int r = P - 1; r > c; --r) found[c] -= columns[c][j + r] * found[r];
    own.each(j, [&](int i) INLINE {
      const Interleaved row = a + column_start(i, n) + j;
      Wide sum = x[i];
      UNROLL for (int r = 0; r < P; ++r) sum -= row[r] * found[r];
      x[i] = sum;
    });
  } else {
    UNROLL for (int c = 0; c < P; ++c)
      UNROLL for (int r = c + 1; r < P; ++r) found[r] -= columns[c][j + r] * found[c];
    own.each(n - j - P, [&](int i) INLINE {
      Wide sum = x[j + P + i];
      UNROLL for (int c = 0; c < P; ++c) sum -= columns[c][j + P + i] * found[c];
      x[j + P + i] = sum;
    });
    UNROLL for (int c = 0; c < P; ++c) found[c] = found[c] * columns[c][j + c];
  }
  own.sync();
  own.each(1, [&](int) INLINE { UNROLL for (int c = 0; c < P; ++c) x[j + c] = found[c]; });
}

KERNEL solve_patches(Team team, In<int> starts, In<Index> offsets, In<int> members,
                     In<double> packed, In<double> residual, Out<double> solutions) {
  const Bundle own(team);
  const int first = starts[team.item], n = (starts[team.item + 1] - first) / LANES;
  const Interleaved a{const_cast<double*>(packed) + offsets[team.item] + own.lane}, x{solutions + first + own.lane};
  own.each(n, [&](int i) {
    Wide load;  // padding reads any finite number, which its zero row ignores
    UNROLL for (int lane = 0; lane < WIDTH; ++lane) {
      const int member = members[first + i * LANES + own.lane + lane];
      LANE_OF(load, lane) = residual[member + (member < 0)];
    }
    x[i] = load;
  });
  own.sync();
  int j = 0;
  if constexpr (!ALONE) NO_UNROLL for (; j + 8 <= n; j += 8) substitute<8, false>(own, a, x, n, j);
  if (!ALONE || n > CACHED)  // the host fetches short columns fastest as a single stream
    NO_UNROLL for (; j + 4 <= n; j += 4) substitute<4, false>(own, a, x, n, j);
  NO_UNROLL for (; j < n; ++j) substitute<1, false>(own, a, x, n, j);
  own.sync();
  NO_UNROLL while (j >= 8 && (!ALONE || n > CACHED)) substitute<8, true>(own, a, x, n, j -= 8);
  NO_UNROLL while (j >= 4) substitute<4, true>(own, a, x, n, j -= 4);
  NO_UNROLL while (j > 1) substitute<1, true>(own, a, x, n, --j);
}

template <int W>
KERNEL add_patches(Index dof, In<int> node_places, In<double> solutions, Out<double> z) {
  double sum = 0;
  UNROLL for (int k = 0; k < W; ++k) sum += solutions[node_places[dof * W + k]];
  z[dof] += sum;
}
