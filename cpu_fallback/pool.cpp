// An allocator for NumPy's arrays that keeps the pages of freed ones. See pool.py.
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

namespace {

constexpr size_t HEADER = 64;      // a cache line before each array, which holds the size of its block
constexpr size_t LEAST = 1 << 15;  // smaller blocks come from malloc
constexpr size_t PAGE = 1 << 21;   // a huge page
constexpr size_t SPARE = 1 << 25;  // the holes may take this much, and three times what is in use

struct Hole { size_t begin, end; };
Hole* holes;  // in the order of their addresses; no two touch
size_t count, capacity, idle, used;
bool is_locked;

struct Lock {
  Lock() { while (__atomic_test_and_set(&is_locked, __ATOMIC_ACQUIRE)) {} }
  ~Lock() { __atomic_clear(&is_locked, __ATOMIC_RELEASE); }
};

size_t rounded_up(size_t size, size_t unit) { return (size + unit - 1) / unit * unit; }

Hole remove_hole(size_t k) {
  const Hole hole = holes[k];
  memmove(holes + k, holes + k + 1, (--count - k) * sizeof(Hole));
  idle -= hole.end - hole.begin;
  return hole;
}

void add_hole(size_t begin, size_t end) {
  if (begin == end) return;
  size_t k = 0;
  while (k < count && holes[k].begin < begin) ++k;
  if (k < count && holes[k].begin == end) end = remove_hole(k).end;
  if (k > 0 && holes[k - 1].end == begin) begin = remove_hole(--k).begin;
  if (count == capacity) {
    void* larger = realloc(holes, (2 * capacity + 256) * sizeof(Hole));
    if (!larger) return;  // the hole is lost, and nothing else
    holes = static_cast<Hole*>(larger), capacity = 2 * capacity + 256;
  }
  memmove(holes + k + 1, holes + k, (count++ - k) * sizeof(Hole));
  holes[k] = {begin, end}, idle += end - begin;
}

// Give the whole pages of all holes back to the system.
void trim() {
  for (size_t k = count; k-- > 0;) {
    const size_t first = rounded_up(holes[k].begin, PAGE), last = holes[k].end / PAGE * PAGE;
    if (first >= last || munmap(reinterpret_cast<void*>(first), last - first)) continue;
    const Hole hole = remove_hole(k);
    add_hole(hole.begin, first), add_hole(last, hole.end);
  }
}

// The smallest hole that is large enough, or `count`.
size_t best_fit(size_t size) {
  size_t best = count, least = -1;
  for (size_t k = 0; k < count; ++k)
    if (const size_t room = holes[k].end - holes[k].begin; size <= room && room < least) best = k, least = room;
  return best;
}

// Linux maps downwards. So a block is cut from the top of its hole, whose rest joins the next mapping.
void* take(size_t size) {
  const Lock lock;
  if (best_fit(size) == count) {
    const size_t length = rounded_up(size, PAGE);
    const auto map = [=] { return mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0); };
    void* pages = map();
    if (pages == MAP_FAILED) trim(), pages = map();
    if (pages == MAP_FAILED) return nullptr;
    madvise(pages, length, MADV_HUGEPAGE);
    add_hole(size_t(pages), size_t(pages) + length);
  }
  const size_t k = best_fit(size);
  if (k == count) return nullptr;
  const Hole hole = remove_hole(k);
  add_hole(hole.begin, hole.end - size), used += size;
  return reinterpret_cast<void*>(hole.end - size);
}

size_t& block_size(void* array) { return *reinterpret_cast<size_t*>(static_cast<char*>(array) - HEADER); }

void* allocate(void*, size_t bytes) {
  const size_t size = rounded_up(bytes, HEADER) + HEADER;
  char* block = static_cast<char*>(size < LEAST ? malloc(size) : take(size));
  if (!block) return nullptr;
  block_size(block + HEADER) = size;
  return block + HEADER;
}

void deallocate(void*, void* array, size_t) {
  if (!array) return;
  size_t* block = &block_size(array);
  if (*block < LEAST) return free(block);
  const Lock lock;
  used -= *block, add_hole(size_t(block), size_t(block) + *block);
  if (idle > SPARE + 3 * used) trim();
}

void* allocate_zeros(void*, size_t items, size_t item_size) {
  void* array = allocate(nullptr, items * item_size);
  return array ? memset(array, 0, items * item_size) : nullptr;
}

void* reallocate(void*, void* array, size_t bytes) {
  void* other = allocate(nullptr, bytes);
  if (!array || !other) return other;
  const size_t held = block_size(array) - HEADER;
  memcpy(other, array, held < bytes ? held : bytes);
  deallocate(nullptr, array, 0);
  return other;
}

}  // namespace

extern "C" {

struct Handler {  // NumPy's PyDataMem_Handler
  char name[127];
  unsigned char version;
  void* context;
  decltype(&allocate) malloc;
  decltype(&allocate_zeros) calloc;
  decltype(&reallocate) realloc;
  decltype(&deallocate) free;
} handler = {"gpu_afem_pool", 1, nullptr, allocate, allocate_zeros, reallocate, deallocate};

char capsule_name[] = "mem_handler";

void release() {
  const Lock lock;
  trim();
}

}
