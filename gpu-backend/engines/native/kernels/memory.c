// Large buffers come straight from the operating system, so that untouched pages cost nothing and
// freed ones are returned at once.
#include <stdlib.h>
#include <sys/mman.h>

#include "kernels.h"

#ifdef OUTRIDER_CHECKED_MEMORY

// The address sanitizer knows the bounds only of what malloc hands out.
void *outrider_allocate(size_t bytes, bool dense) {
  (void)dense;
  return calloc(1, bytes);
}

void outrider_free(void *memory, size_t bytes) {
  (void)bytes;
  free(memory);
}

#else

void *outrider_allocate(size_t bytes, bool dense) {
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
  if (memory == MAP_FAILED) return NULL; // NOLINT(performance-no-int-to-ptr)
#ifdef MADV_HUGEPAGE
  // Only advice: without huge pages, reading the weights misses the TLB more often.
  madvise(memory, bytes, dense ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
#else
  (void)dense;
#endif
  return memory;
}

void outrider_free(void *memory, size_t bytes) { munmap(memory, bytes); }

#endif
