// out[cell][i]: the sum of the magnitudes in row i of the cell's matrix.
KERNEL add_magnitudes(Index cell, int size, In<double> stored, Out<double> out) {
  for (int i = 0; i < size; ++i) {
    double sum = 0;
    for (int j = 0; j < size; ++j) sum += fabs(stored[(cell * size + j) * size + i]);
    out[cell * size + i] = sum;
  }
}
