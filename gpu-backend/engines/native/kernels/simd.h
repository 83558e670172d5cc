// The vector operations that the kernels are written in, eight lanes wide on every CPU.
//
// simd-portable.h is the reference, and says what each one does. The others give the same bits for
// any input that is not NaN, so a pool may mix x86-64 and Arm backends.
#pragma once

#include <stdint.h>

enum { LANES = 8 };

#if !defined(OUTRIDER_PORTABLE) && (defined(__AVX2__) || defined(__aarch64__))
// A tile's sums stay in registers only if its loops are inlined and unrolled.
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define UNROLLED_TWICE _Pragma("GCC unroll 2")
#ifdef __AVX2__
#include "simd-avx2.h"
#else
#include "simd-neon.h"
#endif
#else
#define INLINE static inline
#define UNROLLED
#define UNROLLED_TWICE
#include "simd-portable.h"
#endif

INLINE float sum_lanes(Floats x) {
  float v[LANES];
  store(v, x);
  return ((v[0] + v[1]) + (v[2] + v[3])) + ((v[4] + v[5]) + (v[6] + v[7]));
}

INLINE float max_lane(Floats x) {
  float v[LANES];
  store(v, x);
  float most = v[0];
  for (int i = 1; i < LANES; i++) most = v[i] > most ? v[i] : most;
  return most;
}

// exp(x) to within 2e-7 of its value, as 2^n × exp(r) with |r| ≤ ln 2 / 2. The argument is clamped
// to ±60, so that neither the result nor its product with a value is subnormal or infinite.
INLINE Floats exponential(Floats x) {
  x = minimum(splat(60.0F), maximum(splat(-60.0F), x));
  Ints power = round_to_ints(multiply(x, splat(1.44269504F)));
  Floats n = to_floats(power);
  // ln 2 in two parts, the first of which multiplies n exactly.
  Floats r = multiply_add(n, splat(2.12194440e-4F), multiply_add(n, splat(-0.693359375F), x));
  Floats series = multiply_add(r, splat(1.0F / 5040), splat(1.0F / 720));
  series = multiply_add(series, r, splat(1.0F / 120));
  series = multiply_add(series, r, splat(1.0F / 24));
  series = multiply_add(series, r, splat(1.0F / 6));
  series = multiply_add(series, r, splat(0.5F));
  series = multiply_add(series, r, splat(1.0F));
  series = multiply_add(series, r, splat(1.0F));
  return multiply(series, power_of_two(power));
}
