constexpr int BLOCK = 128;  // as in dof_map.py

// The item that comes at `turn` in a sweep. See DofMap.sweep.
DEVICE Index in_sweep(In<int> sweep, Index turn) { return Index(sweep[turn / BLOCK]) * BLOCK + turn % BLOCK; }
