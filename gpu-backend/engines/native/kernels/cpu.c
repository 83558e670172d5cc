#include "kernels.h"
#include "simd.h"

const char *outrider_instruction_set(void) { return INSTRUCTION_SET; }

// Every CPU with AVX2 and FMA has F16C too.
bool outrider_runs_on_this_cpu(void) {
#ifdef __AVX2__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return true;
#endif
}
