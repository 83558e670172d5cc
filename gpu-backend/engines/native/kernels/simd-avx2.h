// simd.h for x86-64 with AVX2, FMA and F16C. simd-portable.h says what each function does.
#pragma once

#include <immintrin.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#ifdef OUTRIDER_AVX2_ONLY
#define INSTRUCTION_SET "avx2"
#else
// Quantised products use matmul-avx512.h where the CPU can. It is asked at run time, so that one
// library serves every x86-64 machine.
#define MAY_USE_AVX512
#define INSTRUCTION_SET (has_avx512() ? "avx512" : "avx2")

INLINE bool has_avx512(void) {
  return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vnni");
}
#endif

typedef __m256 Floats;
typedef __m256i Ints;
typedef __m256i WeightPairs;

INLINE float from_half(uint16_t half) { return _cvtsh_ss(half); }
INLINE uint16_t to_half(float value) {
  return (uint16_t)_mm_extract_epi16(_mm_cvtps_ph(_mm_set_ss(value), _MM_FROUND_TO_NEAREST_INT), 0);
}

INLINE Floats splat(float x) { return _mm256_set1_ps(x); }
INLINE Floats load(const float *from) { return _mm256_loadu_ps(from); }
INLINE void store(float *to, Floats x) { _mm256_storeu_ps(to, x); }
INLINE Floats load_f16(const uint16_t *from) {
  return _mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)from));
}

INLINE Floats load_bf16_low(const uint32_t *from) {
  return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_loadu_si256((const __m256i *)from), 16));
}
INLINE Floats load_bf16_high(const uint32_t *from) {
  __m256i words = _mm256_loadu_si256((const __m256i *)from);
  return _mm256_castsi256_ps(_mm256_and_si256(words, _mm256_set1_epi32(-65536)));
}

INLINE Floats add(Floats a, Floats b) { return _mm256_add_ps(a, b); }
INLINE Floats multiply(Floats a, Floats b) { return _mm256_mul_ps(a, b); }
INLINE Floats divide(Floats a, Floats b) { return _mm256_div_ps(a, b); }
INLINE Floats multiply_add(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
INLINE Floats maximum(Floats a, Floats b) { return _mm256_max_ps(a, b); }
INLINE Floats minimum(Floats a, Floats b) { return _mm256_min_ps(a, b); }

INLINE Ints zero_ints(void) { return _mm256_setzero_si256(); }
INLINE Floats to_floats(Ints x) { return _mm256_cvtepi32_ps(x); }
INLINE Ints round_to_ints(Floats x) { return _mm256_cvtps_epi32(x); }
INLINE Floats power_of_two(Ints x) {
  return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_add_epi32(x, _mm256_set1_epi32(127)), 23));
}

INLINE void store_i16(int16_t *to, Ints x) {
  __m128i packed = _mm_packs_epi32(_mm256_castsi256_si128(x), _mm256_extracti128_si256(x, 1));
  _mm_storeu_si128((__m128i *)to, packed);
}

INLINE WeightPairs load_pairs(const int8_t *from) {
  return _mm256_cvtepi8_epi16(_mm_loadu_si128((const __m128i *)from));
}
INLINE WeightPairs low_nibbles(WeightPairs x) {
  return _mm256_srai_epi16(_mm256_slli_epi16(x, 12), 12);
}
INLINE WeightPairs high_nibbles(WeightPairs x) { return _mm256_srai_epi16(x, 4); }

INLINE Ints add_products(Ints sums, WeightPairs weights, const int16_t *inputs) {
  int32_t pair;
  memcpy(&pair, inputs, sizeof pair);
  sums = _mm256_add_epi32(sums, _mm256_madd_epi16(weights, _mm256_set1_epi32(pair)));
  // Without this, compilers reorder the integer additions into trees, and run out of registers.
  __asm__("" : "+x"(sums));
  return sums;
}

INLINE void spin_hint(void) { _mm_pause(); }
