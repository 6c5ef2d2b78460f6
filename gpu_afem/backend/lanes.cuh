// Four doubles that are added and multiplied together: a SIMD register on the host, and on the
// device one memory sector.

constexpr int LANES = 4;
#define EACH_LANE UNROLL for (int lane = 0; lane < LANES; ++lane)

#ifdef __CUDACC__

struct alignas(16) Lanes {  // so that it takes two loads, not four
  double of[LANES];
  METHOD double& operator[](int lane) { return of[lane]; }
  METHOD double operator[](int lane) const { return of[lane]; }
  METHOD void operator+=(Lanes other) { EACH_LANE of[lane] += other[lane]; }
  METHOD void operator-=(Lanes other) { EACH_LANE of[lane] -= other[lane]; }
  METHOD Lanes operator*(Lanes other) const { EACH_LANE other[lane] *= of[lane]; return other; }
  METHOD Lanes operator*(double x) const { return *this * Lanes{{x, x, x, x}}; }
};

constexpr int WIDTH = 1;
using Wide = double;
#define LANE_OF(wide, lane) (wide)

#else

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

// For work that the host does WIDTH items at a time, and a device with its few registers one by one.
constexpr int WIDTH = LANES;
using Wide = Lanes;
#define LANE_OF(wide, lane) (wide)[lane]

#endif

// Four doubles from anywhere. A cast to `Lanes*` needs an even place in an array.
DEVICE Lanes lanes_at(const double* first) {
  return Lanes{first[0], first[1], first[2], first[3]};
}

// n, rounded up to whole Lanes.
template <int N> constexpr int PADDED = (N + LANES - 1) / LANES * LANES;
