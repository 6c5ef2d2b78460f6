// The blocks of one colour (see block_lists.py). Each keeps A = L Lᵀ row by row, from the first
// entry that is not zero to the diagonal, which is inverted.
//
// Each block gets a team, which goes through it in square tiles. What a tile needs from the columns
// before it is summed side by side. Its own columns then follow in turn, in shared memory.
#include "backend/teams.cuh"
#include "backend/products.cuh"

constexpr double SHIFT = 0x1p-49;  // as in blocks.py
constexpr int TILE = ALONE ? 1 : 32;

// `rows` has each unknown's row in this colour, or -1.
KERNEL assemble_blocks(Index row, In<int> members, In<Index> offsets, In<int> rows, In<int> starts,
                       In<int> columns, In<double> values, Out<double> packed) {
  for (Index k = offsets[row]; k < offsets[row + 1]; ++k) packed[k] = 0;
  for (int k = starts[members[row]]; k < starts[members[row] + 1]; ++k)
    if (const int column = rows[columns[k]]; 0 <= column && column <= row)
      packed[offsets[row + 1] - 1 - (row - column)] = values[k];
}

struct Row {
  Index origin;  // where its column 0 would lie
  int first;     // its first column
};

// TILE rows from `top` on. Those beyond the end of their block are empty.
struct Rows {
  Row of[TILE];

  METHOD void load(Team team, In<Index> offsets, int top, int end) {
    team.sync();
    team.each(TILE, [&](int r) {
      const int i = top + r;
      of[r] = i < end ? Row{offsets[i + 1] - 1 - i, int(i + 1 - (offsets[i + 1] - offsets[i]))} : Row{0, i + 1};
    });
    team.sync();
  }
  METHOD int first() const {
    int least = of[0].first;
    for (int r = 1; r < TILE; ++r) least = of[r].first < least ? of[r].first : least;
    return least;
  }
};

using Tile = double[TILE][TILE + !ALONE];  // the extra column spreads the others over the memory banks

// The tile on the diagonal of these rows, without its upper triangle.
DEVICE void load_diagonal(Team team, const Rows& rows, int top, const double* packed, Tile& tile) {
  team.each(TILE, TILE, [&](int r, int c) {
    tile[r][c] = c <= r && (ALONE || top + c >= rows.of[r].first) ? packed[rows.of[r].origin + top + c] : 0;
  });
}

KERNEL factorise_blocks(Team team, In<int> starts, In<Index> offsets, Out<double> packed) {
  SHARED Rows rows, earlier;
  SHARED Tile tile, diagonal;
  const int end = starts[team.item + 1];
  for (int top = starts[team.item]; top < end; top += TILE) {
    rows.load(team, offsets, top, end);
    const auto has = [&](int r, int j) { return ALONE || (rows.of[r].first <= j && j <= top + r); };
    for (int left = top - (top - rows.first() + TILE - 1) / TILE * TILE; left <= top; left += TILE) {
      earlier.load(team, offsets, left, end);
      load_diagonal(team, earlier, left, packed, diagonal);
      team.each(TILE * TILE, [&](int k) {  // a warp takes 4 × 8 entries, which read the fewest rows
        const int r = k / 8 % TILE, c = k % 8 + k / (8 * TILE) * 8;
        const Row mine = rows.of[r], its = earlier.of[c];
        const int from = mine.first > its.first ? mine.first : its.first;
        tile[r][c] = !has(r, left + c) ? 0 : packed[mine.origin + left + c] -
                     product(packed + (mine.origin + from), packed + (its.origin + from), left - from);
      });
      team.sync();
      const auto inverse_root = [&](int c) INLINE {  // of the pivot of a column that is finished
        if (left < top) return diagonal[c][c];
        const double entry = diagonal[c][c], least = SHIFT * entry, pivot = tile[c][c] + least;
        return 1 / sqrt(pivot > least ? pivot : entry);
      };
      NO_UNROLL for (int c = 0; c + 1 < TILE && left + c + 1 < end; ++c) {  // columns are scaled last
        const double scale = inverse_root(c);
        team.each(TILE - 1 - c, TILE, [&](int k, int r) {
          const int j = c + 1 + k;
          tile[r][j] -= tile[r][c] * scale * (left < top ? diagonal[j][c] : tile[j][c] * scale);
        });
        team.sync();
      }
      team.each(TILE, TILE, [&](int r, int c) INLINE {
        if (has(r, left + c)) packed[rows.of[r].origin + left + c] = (left + c < top + r ? tile[r][c] : 1) * inverse_root(c);
      });
    }
  }
}

// The members' rows of r - A z.
KERNEL block_residuals(Index row, In<int> members, In<int> starts, In<int> columns,
                       In<double> values, In<double> r, In<double> z, Out<double> out) {
  const int dof = members[row];
  double sum = r[dof];
  for (int k = starts[dof]; k < starts[dof + 1]; ++k) sum -= values[k] * z[columns[k]];
  out[row] = sum;
}

// `x` has the residuals on entry, and is work space after.
KERNEL solve_blocks(Team team, In<int> starts, In<int> members, In<Index> offsets,
                    In<double> packed, Scratch<double> x, Out<double> z) {
  constexpr int PARTS = ALONE ? 1 : 8;  // of a row
  SHARED Rows rows;
  SHARED Tile diagonal;
  SHARED double sums[TILE][PARTS], loads[TILE], found[TILE];
  const int begin = starts[team.item], end = starts[team.item + 1];
  int top = begin;
  for (; top < end; top += TILE) {
    const int count = ALONE || end - top > TILE ? TILE : end - top;
    rows.load(team, offsets, top, end);
    load_diagonal(team, rows, top, packed, diagonal);
    team.each(count, PARTS, [&](int r, int part) {
      const Row row = rows.of[r];
      const Index length = row.first < top ? top - row.first : 0;
      const int from = row.first + length * part / PARTS, to = row.first + length * (part + 1) / PARTS;
      sums[r][part] = product(packed + (row.origin + from), x + from, to - from);
    });
    team.sync();
    team.each(count, [&](int r) {
      loads[r] = x[top + r];
      UNROLL for (int part = 0; part < PARTS; ++part) loads[r] -= sums[r][part];
    });
    NO_UNROLL for (int c = 0; c < count; ++c) {
      team.sync();
      const double value = loads[c] * diagonal[c][c];
      team.each(count, [&](int r) {
        if (r == c) x[top + r] = value;
        if (r > c) loads[r] -= diagonal[r][c] * value;
      });
    }
  }
  while ((top -= TILE) >= begin) {
    const int count = ALONE || end - top > TILE ? TILE : end - top;
    rows.load(team, offsets, top, end);
    load_diagonal(team, rows, top, packed, diagonal);
    team.each(count, [&](int r) { loads[r] = x[top + r]; });
    NO_UNROLL for (int r = count - 1; r >= 0; --r) {
      team.sync();
      const double value = loads[r] * diagonal[r][r];
      team.each(count, [&](int c) {
        if (c == r) found[r] = value;
        if (c < r) loads[c] -= diagonal[r][c] * value;
      });
    }
    team.sync();
    team.each(count, [&](int r) { z[members[top + r]] += found[r]; });
    const int first = rows.first();
    team.each(top - first, [&](int k) {
      double sum = x[first + k];
      UNROLL for (int r = 0; r < TILE; ++r)
        if (ALONE || first + k >= rows.of[r].first) sum -= packed[rows.of[r].origin + first + k] * found[r];
      x[first + k] = sum;
    });
  }
}
