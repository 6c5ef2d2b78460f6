// Reading the element matrices of matrices.py, for N basis functions and M coupled components.
#include "backend/lanes.cuh"

enum Stored { NONE, SOME, ALL };

template <int N, int M, int K, int STORED> struct ElementMatrix {
  double factor[K + 1];  // if M is 1; one to spare, as K may be 0
  const double *factors, *reference;
  const double* own;  // null unless this cell has a stored matrix
  int kind;
  bool is_whole;  // whether the stored matrix is all there is, as on a curved cell

  METHOD ElementMatrix(Index cell, In<double> all_factors, In<double> references, In<int> places,
                       In<double> stored)
      : factors(all_factors + cell * M * M * K), kind(STORED == SOME ? places[2 * cell + 1] : 0) {
    UNROLL for (int k = 0; k < K * (M == 1); ++k) factor[k] = factors[k];
    reference = references + Index(kind) * N * K * PADDED<N>;
    const Index place = STORED == ALL ? cell : STORED == SOME ? places[2 * cell] : -1;
    own = place < 0 ? nullptr : stored + place * N * M * N * M;
    is_whole = STORED != NONE && own;
    if (STORED == SOME && own)
      for (int k = 0; k < K * M * M; ++k) is_whole &= factors[k] == 0;
  }

  // Fetch what a cell's first `width` columns will need.
  static METHOD void prefetch(Index cell, int width, In<double> factors, In<int> places, In<double> stored) {
    UNROLL for (int k = 0; k < K * M * M; k += 8) PREFETCH(factors + cell * K * M * M + k);
    const Index place = STORED == ALL ? cell : STORED == SOME ? places[2 * cell] : -1;
    if (place >= 0 && N * M <= 35)
      for (int k = 0; k < width * N * M * M; k += 8) PREFETCH(stored + place * N * M * N * M + k);
  }

  // The first entry of a scalar matrix.
  METHOD double corner() const {
    double entry = 0;
    add_block(0, 0, &entry);
    return entry;
  }

  // Add the M × M entries of test function i and trial function j to `out`, row by row.
  METHOD void add_block(unsigned i, unsigned j, double* out) const {
    constexpr int B = M * M;
    alignas(16) double sums[B] = {};  // column by column
    if (STORED == ALL || (STORED == SOME && own))
      UNROLL for (int b = 0; b < B; ++b) sums[b] = own[(j * M + b / M) * N * M + i * M + b % M];
    const double* entries = reference + (Index(j) * K * PADDED<N> + i);
    UNROLL for (int k = 0; k < K; ++k) {
      if (is_whole) break;
      const double entry = entries[k * PADDED<N>];
      UNROLL for (int b = 0; b + LANES <= B; b += LANES)
        *reinterpret_cast<Lanes*>(sums + b) += lanes_at(factors + k * B + b) * entry;
      UNROLL for (int b = B - B % LANES; b < B; ++b) sums[b] += (M == 1 ? factor[k] : factors[k * B + b]) * entry;
    }
    UNROLL for (int b = 0; b < B; ++b) out[b % M * M + b / M] += sums[b];
  }
};
