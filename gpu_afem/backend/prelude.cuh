// What every kernel may assume. The same text is compiled by NVRTC and by the host's compiler,
// so it includes no header. A kernel is the work of one item; kernel.py appends the entry point
// that runs it for each item.

using Index = long long;  // offsets are 64-bit, although stored indices are 32-bit
template <class T> using In = const T* __restrict__;
#if defined(WHOLE_DEVICE) || (defined(TEAMWORK) && defined(__CUDACC__))  // with `__restrict__`, an access could move across a barrier
template <class T> using Out = T*;
#else
template <class T> using Out = T* __restrict__;  // may be read too; overlaps no other argument
#endif
template <class T> using Scratch = Out<T>;  // work space, which the array form need not fill

#define PRAGMA(text) _Pragma(#text)
#define ITEM_LOOP  // a file may make this INDEPENDENT, so that the host's SIMD lanes take an item each

#ifdef __CUDACC__

#define METHOD __device__ __forceinline__
#define BOUNDS  // a file whose teams have over 256 threads must say so here
#define ENTRY(name, ...) extern "C" __global__ void BOUNDS name(Index count, ##__VA_ARGS__)
#define FOR_EACH_ITEM \
  if (const Index item = Index(blockIdx.x) * blockDim.x + threadIdx.x; item < count)
#define UNROLL _Pragma("unroll")
#define NO_UNROLL _Pragma("unroll 1")
#define INDEPENDENT
#define UNROLL_BY(n) PRAGMA(unroll n)
#define UNROLL_IF(small) PRAGMA(unroll (small) ? 64 : 1)  // large bodies cost registers and minutes
#define UNROLL_ON_DEVICE_IF UNROLL_IF
#define LOWEST_BIT(x) (__ffs(x) - 1)
#define PREFETCH(address) (void)(address)  // other warps run while one waits for memory
#define READ_AGAIN(pointer) asm volatile("" : "+l"(pointer))  // and keep no earlier reading in registers

#else

#define METHOD inline __attribute__((always_inline))
#define ENTRY(name, ...) extern "C" void name(Index count, Index block, int threaded, ##__VA_ARGS__)
// The blocks do not depend on the number of threads, so each item meets the same instructions.
#define FOR_EACH_ITEM                                                        \
  _Pragma("omp parallel for schedule(dynamic) if(threaded)")                 \
  for (Index begin = 0; begin < count; begin += block)                       \
    if (const Index end = begin + block < count ? begin + block : count; true) \
      ITEM_LOOP for (Index item = begin; item < end; ++item)
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_BY(n) PRAGMA(GCC unroll n)
#define NO_UNROLL
#define INDEPENDENT _Pragma("GCC ivdep")  // of the steps of a loop
#define UNROLL_IF(small) UNROLL  // GCC takes no condition
#define UNROLL_ON_DEVICE_IF(small)  // for nests that would take the host minutes to compile
#define LOWEST_BIT __builtin_ctz
#define PREFETCH __builtin_prefetch
#define READ_AGAIN(pointer)
#define sqrt __builtin_sqrt
#define cbrt __builtin_cbrt
#define fabs __builtin_fabs

#endif

#ifdef __CUDA_ARCH__
#define INLINE  // for a large lambda
#else
#define INLINE __attribute__((always_inline))
#endif
#define DEVICE static METHOD
#define KERNEL DEVICE void
