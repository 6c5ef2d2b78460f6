// LANES small problems whose numbers are interleaved, and the team that works on them.
#include "backend/lanes.cuh"
#include "backend/teams.cuh"

// A thread takes WIDTH of the problems, from `lane` on. On the device that makes LANES crews, each
// of which shares the steps of one problem.
constexpr int CREWS = LANES / WIDTH;

struct Bundle {
  Team team;
  int lane;

  METHOD explicit Bundle(Team team) : team(team), lane(team.rank() % CREWS) {}
  METHOD void sync() const { team.sync(); }
  template <class Step> METHOD void each(int n, Step step) const {
    if constexpr (ALONE) for (int i = 0; i < n; ++i) step(i);
    else team.each(n * CREWS, [&](int k) INLINE { step(unsigned(k) / CREWS); });
  }
  // step(j, i) for 0 ≤ j ≤ i < n.
  template <class Step> METHOD void each_pair(int n, Step step) const {
    if constexpr (ALONE) {
      UNROLL_BY(4) for (int j = 0; j < n; ++j)
        UNROLL_BY(4) for (int i = j; i < n; ++i) step(j, i);
    } else {  // column j of the triangle and column n − 1 − j fill a column of n + 1
      each((n + 1) * n / 2, [&](int k) INLINE {
        const int j = k / (n + 1), i = j + k % (n + 1);
        step(i < n ? j : n - 1 - j, i < n ? i : i - 1 - j);
      });
    }
  }
};

// The numbers of one thread.
struct Interleaved {
  double* first;
  METHOD Wide& operator[](int k) const { return *reinterpret_cast<Wide*>(first + k * LANES); }
  METHOD Interleaved operator+(int k) const { return {first + k * LANES}; }
};
