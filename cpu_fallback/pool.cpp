// An allocator for NumPy's arrays that keeps the pages of freed ones. See pool.py.
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

namespace {

constexpr size_t LINE = 64;        // of the cache
constexpr size_t LEAST = 1 << 15;  // smaller arrays come from malloc
constexpr size_t PAGE = 1 << 21;   // a huge page
constexpr size_t SPARE = 1 << 25;  // bytes of holes that are not worth giving back

size_t rounded_up(size_t size, size_t unit) { return (size + unit - 1) / unit * unit; }

struct Range { size_t begin, end; };

// Ranges of addresses, in order. They are listed apart, since a note within one would touch its pages.
struct Ranges {
  Range* list;
  size_t count, capacity, bytes;

  bool reserve(size_t wanted) {
    if (wanted <= capacity) return true;
    void* larger = realloc(list, 2 * wanted * sizeof(Range));
    if (larger) list = static_cast<Range*>(larger), capacity = 2 * wanted;
    return larger;
  }
  size_t place_of(size_t address) const {  // of the first range that does not begin before it
    size_t low = 0, high = count;
    while (low < high)
      if (const size_t k = (low + high) / 2; list[k].begin < address) low = k + 1; else high = k;
    return low;
  }
  bool begins_at(size_t k, size_t address) const { return k < count && list[k].begin == address; }
  void add(Range range) {
    if (range.begin == range.end || !reserve(count + 1)) return;
    const size_t k = place_of(range.begin);
    memmove(list + k + 1, list + k, (count++ - k) * sizeof(Range));
    list[k] = range, bytes += range.end - range.begin;
  }
  Range remove(size_t k) {
    const Range range = list[k];
    memmove(list + k, list + k + 1, (--count - k) * sizeof(Range));
    bytes -= range.end - range.begin;
    return range;
  }
} arrays, holes;

size_t peak;  // of the arrays' bytes, since the last release
bool is_locked;

struct Lock {
  Lock() { while (__atomic_test_and_set(&is_locked, __ATOMIC_ACQUIRE)) {} }
  ~Lock() { __atomic_clear(&is_locked, __ATOMIC_RELEASE); }
};

// Add a hole, joined with those that it touches.
void add_hole(Range hole) {
  const size_t k = holes.place_of(hole.begin);
  if (holes.begins_at(k, hole.end)) hole.end = holes.remove(k).end;
  if (k > 0 && holes.list[k - 1].end == hole.begin) hole.begin = holes.remove(k - 1).begin;
  holes.add(hole);
}

// Give whole pages of the holes back to the system, until they have at most so many bytes.
void trim(size_t bytes) {
  for (size_t k = holes.count; k-- > 0 && holes.bytes > bytes;) {
    const Range hole = holes.list[k];
    const size_t first = rounded_up(hole.begin, PAGE), enough = first + rounded_up(holes.bytes - bytes, PAGE);
    const size_t last = hole.end < enough ? hole.end / PAGE * PAGE : enough;
    if (first >= last || munmap(reinterpret_cast<void*>(first), last - first)) continue;
    holes.remove(k), holes.add({hole.begin, first}), holes.add({last, hole.end});
  }
}

// Holes that are too small may raise the peak of memory only by SPARE and a sixteenth.
bool add_pages(size_t length) {
  const size_t needed = arrays.bytes + length, most = needed > peak ? needed : peak;
  trim(SPARE + most + most / 16 - needed);
  void* pages = mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (pages == MAP_FAILED) return false;
  madvise(pages, length, MADV_HUGEPAGE);
  add_hole({size_t(pages), size_t(pages) + length});
  return true;
}

// The place of the smallest hole that is large enough, or the number of holes.
size_t best_fit(size_t size) {
  size_t best = holes.count, least = -1;
  for (size_t k = 0; k < holes.count; ++k)
    if (const size_t room = holes.list[k].end - holes.list[k].begin; size <= room && room < least) best = k, least = room;
  return best;
}

void* allocate(void*, size_t bytes) {
  if (bytes < LEAST) return malloc(bytes);
  const Lock lock;
  const size_t size = rounded_up(bytes, LINE), length = rounded_up(size, PAGE);
  if (!arrays.reserve(arrays.count + 1) || !holes.reserve(holes.count + 1)) return nullptr;
  if (best_fit(size) == holes.count && !add_pages(length) && (trim(0), !add_pages(length))) return nullptr;
  // Linux maps downwards. So an array takes the top of its hole, whose rest joins the next pages.
  const Range hole = holes.remove(best_fit(size));
  holes.add({hole.begin, hole.end - size}), arrays.add({hole.end - size, hole.end});
  peak = arrays.bytes > peak ? arrays.bytes : peak;
  return reinterpret_cast<void*>(hole.end - size);
}

// Free all of an array but its first bytes. Returns its size before, or 0 if it came from malloc.
size_t shorten(void* array, size_t bytes) {
  const Lock lock;
  const size_t k = arrays.place_of(size_t(array));
  if (!arrays.begins_at(k, size_t(array))) return 0;
  const Range range = arrays.list[k];
  if (const size_t end = range.begin + rounded_up(bytes, LINE); end < range.end) {
    arrays.remove(k), arrays.add({range.begin, end}), add_hole({end, range.end});
    if (holes.bytes > SPARE + 3 * arrays.bytes) trim(SPARE);  // more than lies idle between two levels
  }
  return range.end - range.begin;
}

void deallocate(void*, void* array, size_t) {
  if (!shorten(array, 0)) free(array);
}

void* allocate_zeros(void*, size_t items, size_t item_size) {
  if (items * item_size < LEAST) return calloc(items, item_size);
  void* array = allocate(nullptr, items * item_size);
  return array ? memset(array, 0, items * item_size) : nullptr;
}

void* reallocate(void*, void* array, size_t bytes) {
  const size_t held = shorten(array, bytes + !bytes);
  if (held == 0) return realloc(array, bytes);
  if (bytes <= held) return array;
  void* larger = allocate(nullptr, bytes);
  if (larger) memcpy(larger, array, held), shorten(array, 0);
  return larger;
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
} pool_handler = {"gpu_afem_pool", 1, nullptr, allocate, allocate_zeros, reallocate, deallocate};

char pool_capsule_name[] = "mem_handler";

void release_pool() {
  const Lock lock;
  trim(SPARE), peak = 0;
}

}
