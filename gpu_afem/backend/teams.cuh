// Threads that work together. A kernel whose first parameter is a `Team` gets one for each item, and
// one whose first parameter is a `Device` gets all threads for a single piece of work.
//
// `each(n, step)` shares out step(0) … step(n − 1), and `sync` waits for all members. A step may read
// what another one wrote only if a `sync` lies between them, or if both have the same number. A result
// must not depend on the size of the team, except on whether its thread is ALONE.

#if defined(__CUDACC__) && !defined(TEAMS_OF_ONE)

constexpr bool ALONE = false;
#define SHARED __shared__
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define PAUSE continue
#else
#define PAUSE __nanosleep(20)
#endif

struct Team {  // a thread block
  Index item;
  METHOD int rank() const { return threadIdx.x; }
  METHOD void sync() const { __syncthreads(); }
  template <class Step> METHOD void each(int n, Step step) const {
    NO_UNROLL for (int i = threadIdx.x; i < n; i += blockDim.x) step(i);
  }
  template <class Step> METHOD void each_large(int n, Step step) const { each(n, step); }
  template <class Step> METHOD void each(int rows, int columns, Step step) const {
    each(rows * columns, [&](int k) INLINE { step(k / columns, k % columns); });
  }
};

// All blocks of a cooperative launch run at once, so they can wait for each other. Their arrivals
// add up to 2³¹, which flips the top bit of a counter and leaves the others as they were.
struct Device {
  unsigned* arrivals;
  METHOD void sync() const {
    constexpr unsigned FLIP = 1u << 31;
    __syncthreads();
    if (threadIdx.x == 0) {
      __threadfence();
      const unsigned before = atomicAdd(arrivals, blockIdx.x ? 1 : FLIP - (gridDim.x - 1));
      while (!((before ^ *static_cast<volatile unsigned*>(arrivals)) & FLIP)) PAUSE;
      __threadfence();
    }
    __syncthreads();
  }
  template <class Step> METHOD void each(Index n, Step step) const {
    const Index stride = Index(gridDim.x) * blockDim.x;
    NO_UNROLL for (Index i = Index(blockIdx.x) * blockDim.x + threadIdx.x; i < n; i += stride) step(i);
  }
};

#define FOR_EACH_TEAM if (const Team item{blockIdx.x}; true)
#define COUNTER , int* arrivals
#define FOR_THE_DEVICE if (const Device item{reinterpret_cast<unsigned*>(arrivals)}; true)

#else

constexpr bool ALONE = true;
#define SHARED

struct Team {  // one thread, which loops: any team on the host, and on the device a team of one
  Index item;
  METHOD int rank() const { return 0; }
  METHOD void sync() const {}
  template <class Step> METHOD void each(int n, Step step) const {
    INDEPENDENT for (int i = 0; i < n; ++i) step(i);
  }
  // For steps that are neither to be unrolled nor to fill SIMD lanes.
  template <class Step> METHOD void each_large(int n, Step step) const {
    UNROLL_BY(1) for (int i = 0; i < n; ++i) step(i);
  }
  template <class Step> METHOD void each(int rows, int columns, Step step) const {
    for (int i = 0; i < rows; ++i) each(columns, [&](int j) INLINE { step(i, j); });
  }
};

#define FOR_EACH_TEAM FOR_EACH_ITEM if (const Team team{item}; true) if (const Team item = team; true)

#endif

#ifndef __CUDACC__

struct Device {  // all of OpenMP's threads. Steps with the same number need a `sync` here too.
  METHOD void sync() const { _Pragma("omp barrier") }
  template <class Step> METHOD void each(Index n, Step step) const {
    const Index block = n > 32 * 512 ? n / 32 : 512;  // whatever the number of threads
    _Pragma("omp for schedule(dynamic) nowait")
    for (Index first = 0; first < n; first += block)
      for (Index i = first, last = first + block < n ? first + block : n; i < last; ++i) step(i);
  }
};

#define COUNTER
#define FOR_THE_DEVICE _Pragma("omp parallel if(threaded)") if (const Device item{}; true)

#endif

// The sum of N shared numbers, in a fixed order. It overwrites them. N is a power of two.
template <int N> DEVICE double folded(Team team, double (&terms)[N]) {
  for (int half = N / 2; half > 0; half /= 2) {
    team.sync();
    team.each(half, [&](int i) { terms[i] += terms[i + half]; });
  }
  team.sync();
  return terms[0];
}
