// One row of a matrix in compressed rows, times x. `entries` is the length of `columns`.
DEVICE double row_product(Index row, int entries, In<int> starts, In<int> columns,
                          In<double> values, In<double> x) {
  const int first = starts[row], last = starts[row + 1], ahead = last < entries - 96 ? 96 : 0;
  double sum = 0;
  for (int k = first; k < last; ++k) {
    PREFETCH(x + columns[k + ahead]);
    sum += values[k] * x[columns[k]];
  }
  return sum;
}
