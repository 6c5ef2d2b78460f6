// Reading the element matrices of matrices.py.

#include "backend/lanes.cuh"

enum Stored { NONE, SOME, ALL };

template <int N, int K, int STORED> struct ElementMatrix {
  double factor[K + 1];  // one to spare, as K may be 0
  const double* reference;
  const double* own;  // null unless this cell has a stored matrix

  METHOD ElementMatrix(Index cell, In<double> factors, In<double> reference,
                       In<int> places, In<double> stored)
      : reference(reference) {
    UNROLL for (int k = 0; k < K; ++k) factor[k] = factors[cell * K + k];
    const Index place = STORED == ALL ? cell : STORED == SOME ? places[cell] : -1;
    own = place < 0 ? nullptr : stored + place * N * N;
  }

  // a(φ_j, φ_i): row i, column j.
  METHOD double operator()(int i, int j) const {
    double sum = STORED == ALL || (STORED == SOME && own) ? own[j * N + i] : 0;
    UNROLL for (int k = 0; k < K; ++k) sum += factor[k] * reference[(j * K + k) * PADDED<N> + i];
    return sum;
  }
};
