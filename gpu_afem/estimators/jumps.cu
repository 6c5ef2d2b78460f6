// out[side][cell]: the mean square of the sum of two traces. See jumps.py.

KERNEL facet_jumps(Index cell, Index cells, int sides, int components, int points,
                   In<int> partners, In<int> kinds, In<double> matrices, In<double> weights,
                   In<double> traces, Out<double> out) {
  const Index stride = cells * components * points;
  for (int side = 0; side < sides; ++side) {
    const int partner = partners[cell * sides + side];
    double sum = 0;
    if (partner >= 0) {
      const double* matrix = matrices + Index(kinds[cell * sides + side]) * points * points;
      const double* own = traces + side * stride + cell;
      const double* other = traces + partner % sides * stride + partner / sides;
      for (int k = 0; k < components * points; k += points)
        for (int q = 0; q < points; ++q) {
          double jump = own[(k + q) * cells];
          for (int r = 0; r < points; ++r) jump += matrix[q * points + r] * other[(k + r) * cells];
          sum += weights[q] * jump * jump;
        }
    }
    out[side * cells + cell] = sum;
  }
}
