// The sweeps through a stack of levels. Each dof has M entries. See levels.py.

#include "backend/sparse.cuh"
#include "backend/teams.cuh"
#include "spaces/prolongation.cuh"

// Flag the other dofs that share a cell with a chosen one.
template <int N, int W> KERNEL flag_neighbours(Index cell, In<int> dofs, In<bool> is_chosen, Out<bool> is_near) {
  int chosen = 0;
  UNROLL for (int i = 0; i < W; ++i) chosen += is_chosen[dofs[cell * N + i]];
  if (chosen == 0 || chosen == W) return;
  UNROLL for (int i = 0; i < W; ++i) is_near[dofs[cell * N + i]] = !is_chosen[dofs[cell * N + i]];
}

KERNEL start_cycle(Index i, In<double> r, Out<double> residual, Out<double> z) { residual[i] = r[i], z[i] = 0; }

// Where level k lies in the stack. The table has the running sums of the levels' sizes.
struct Extent {
  Index first_row, first_entry, first_new, first_end;
  int rows, entries, added, ends, old;

  METHOD Extent(In<Index> table, int k) {
    const Index *a = table + 5 * k, *b = a + 5;
    first_row = a[0], first_entry = a[1], first_new = a[2], first_end = a[3];
    rows = b[0] - a[0], entries = b[1] - a[1], added = b[2] - a[2], ends = b[3] - a[3], old = b[4] - a[4];
  }
};

template <int W, int M>
KERNEL descend_levels(Device device, int levels, In<Index> table, In<int> all_dofs, In<double> all_weights,
                      In<int> starts, In<int> columns, In<double> values, In<int> sources,
                      In<double> shares, In<int> end_starts, In<int> all_slots,
                      Out<double> smoothed, Out<double> residual, Out<double> all_kept) {
  NO_UNROLL for (int k = levels - 1; k >= 0; --k) {
    const Extent level(table, k);
    const int *dofs = all_dofs + level.first_row, *slots = all_slots + level.first_new * W;
    const double *weights = all_weights + level.first_row * M;
    double* kept = all_kept + (level.first_new + level.first_end) * M;
    device.each(level.ends + level.added, [=](Index row) {
      UNROLL for (int c = 0; c < M; ++c) smoothed[dofs[row] * M + c] = weights[row * M + c] * residual[dofs[row] * M + c];
    });
    device.sync();
    device.each(level.rows, [=](Index row) {
      double sum[M];
      row_product<M>(row, level.entries, starts + level.first_row + k, columns + level.first_entry,
                     values + level.first_entry * M * M, smoothed, sum);
      UNROLL for (int c = 0; c < M; ++c) residual[dofs[row] * M + c] -= sum[c];
    });
    device.sync();
    device.each(level.ends + level.added, [=](Index row) {  // only the ends gather, and only from new dofs
      const int first = dofs[row] * M;
      UNROLL for (int c = 0; c < M; ++c) {
        kept[row * M + c] = smoothed[first + c] + weights[row * M + c] * residual[first + c];
        smoothed[first + c] = 0;
      }
      if (row >= level.ends) return;
      const int* own = end_starts + level.first_end + k + row;
      double sum[M] = {};
      for (int s = own[0]; s < own[1]; ++s) {
        const double share = source_weight<W>(shares, level.first_new * W + slots[s]);
        UNROLL for (int c = 0; c < M; ++c) sum[c] += share * residual[(level.old + unsigned(slots[s]) / W) * M + c];
      }
      UNROLL for (int c = 0; c < M; ++c) residual[first + c] += sum[c];
    });
    if (k) device.sync();
  }
}

template <int W, int M>
KERNEL ascend_levels(Device device, int levels, In<Index> table, In<int> all_dofs, In<double> all_weights,
                     In<int> starts, In<int> columns, In<double> values, In<int> all_sources,
                     In<double> shares, In<int> end_starts, In<int> slots, Out<double> all_kept,
                     Out<double> z) {
  NO_UNROLL for (int k = 0; k < levels; ++k) {
    const Extent level(table, k);
    const int *dofs = all_dofs + level.first_row, *sources = all_sources + level.first_new * W;
    const double *weights = all_weights + level.first_row * M;
    double* kept = all_kept + (level.first_new + level.first_end) * M;
    if (k) device.sync();
    device.each(level.added, [=](Index i) {
      UNROLL for (int c = 0; c < M; ++c) {
        double sum = 0;
        UNROLL for (int j = 0; j < W; ++j)
          sum += source_weight<W>(shares, (level.first_new + i) * W + j) * z[sources[i * W + j] * M + c];
        z[(level.old + i) * M + c] = sum;
      }
    });
    device.sync();
    device.each(level.ends + level.added, [=](Index row) {
      double sum[M];
      row_product<M>(row, level.entries, starts + level.first_row + k, columns + level.first_entry,
                     values + level.first_entry * M * M, z, sum);
      UNROLL for (int c = 0; c < M; ++c) kept[row * M + c] -= weights[row * M + c] * sum[c];
    });
    device.sync();
    device.each(level.ends + level.added, [=](Index row) {
      UNROLL for (int c = 0; c < M; ++c) z[dofs[row] * M + c] += kept[row * M + c];
    });
  }
}
