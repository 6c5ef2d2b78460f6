// The item that comes at `turn` in a sweep. See Space.sweep.
DEVICE Index in_sweep(In<int> sweep, Index turn) {
  constexpr int BLOCK = 128;
  return Index(sweep[turn / BLOCK]) * BLOCK + turn % BLOCK;
}
