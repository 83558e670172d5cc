// The reference for simd.h, in plain C. It runs anywhere, and slowly.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INSTRUCTION_SET "portable"

typedef struct {
  float lane[LANES];
} Floats;

typedef struct {
  int32_t lane[LANES];
} Ints;

// For each of eight outputs, the integer weights of two neighbouring inputs.
typedef struct {
  int16_t lane[LANES][2];
} WeightPairs;

#define LANEWISE(Type, expression)                                                                 \
  Type result;                                                                                     \
  for (int i = 0; i < LANES; i++) result.lane[i] = (expression);                                   \
  return result

static inline float float_from_bits(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

static inline float from_half(uint16_t half) {
  int exponent = (half >> 10) & 31;
  int fraction = half & 1023;
  float magnitude = ldexpf((float)(exponent ? 1024 + fraction : 2 * fraction), exponent - 25);
  if (exponent == 31) magnitude = fraction ? NAN : INFINITY;
  return half >> 15 ? -magnitude : magnitude;
}

// Rounds to the nearest half-precision number, and ties to even.
static inline uint16_t to_half(float value) {
  if (isnan(value)) return 0x7e00;
  int sign = signbit(value) ? 0x8000 : 0;
  float magnitude = fabsf(value);
  if (magnitude >= 65520.0F) return (uint16_t)(sign | 0x7c00);
  int exponent = magnitude < 0x1p-14F ? -14 : ilogbf(magnitude);
  int significand = (int)rintf(ldexpf(magnitude, 10 - exponent));
  return (uint16_t)(sign | (((exponent + 14) << 10) + significand));
}

static inline Floats splat(float x) { LANEWISE(Floats, x); }
static inline Floats load(const float *from) { LANEWISE(Floats, from[i]); }
static inline void store(float *to, Floats x) { memcpy(to, x.lane, sizeof x.lane); }
static inline Floats load_f16(const uint16_t *from) { LANEWISE(Floats, from_half(from[i])); }

// Eight 32-bit words hold sixteen bfloat16 values: the first eight in their low halves.
static inline Floats load_bf16_low(const uint32_t *from) {
  LANEWISE(Floats, float_from_bits(from[i] << 16));
}
static inline Floats load_bf16_high(const uint32_t *from) {
  LANEWISE(Floats, float_from_bits(from[i] & 0xffff0000U));
}

static inline Floats add(Floats a, Floats b) { LANEWISE(Floats, a.lane[i] + b.lane[i]); }
static inline Floats multiply(Floats a, Floats b) { LANEWISE(Floats, a.lane[i] * b.lane[i]); }
static inline Floats divide(Floats a, Floats b) { LANEWISE(Floats, a.lane[i] / b.lane[i]); }

// a × b + c, rounded once.
static inline Floats multiply_add(Floats a, Floats b, Floats c) {
  LANEWISE(Floats, fmaf(a.lane[i], b.lane[i], c.lane[i]));
}

// Both give `b` if it is NaN.
static inline Floats maximum(Floats a, Floats b) {
  LANEWISE(Floats, a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i]);
}
static inline Floats minimum(Floats a, Floats b) {
  LANEWISE(Floats, a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i]);
}

static inline Ints zero_ints(void) { LANEWISE(Ints, 0); }
static inline Floats to_floats(Ints x) { LANEWISE(Floats, (float)x.lane[i]); }

// Ties go to even. The result means nothing unless it fits in 16 bits.
static inline Ints round_to_ints(Floats x) {
  LANEWISE(Ints, fabsf(x.lane[i]) < 32767.5F ? (int32_t)rintf(x.lane[i]) : 0);
}

// For exponents from -126 to 127.
static inline Floats power_of_two(Ints x) { LANEWISE(Floats, ldexpf(1.0F, x.lane[i])); }

static inline void store_i16(int16_t *to, Ints x) {
  for (int i = 0; i < LANES; i++) to[i] = (int16_t)x.lane[i];
}

// Sixteen signed bytes.
static inline WeightPairs load_pairs(const int8_t *from) {
  WeightPairs pairs;
  for (int i = 0; i < 2 * LANES; i++) pairs.lane[i / 2][i % 2] = (int16_t)from[i];
  return pairs;
}

// The signed numbers in the low and in the high four bits of each byte.
static inline WeightPairs low_nibbles(WeightPairs x) {
  for (int i = 0; i < 2 * LANES; i++)
    x.lane[i / 2][i % 2] = (int16_t)(((x.lane[i / 2][i % 2] & 15) ^ 8) - 8);
  return x;
}
static inline WeightPairs high_nibbles(WeightPairs x) {
  for (int i = 0; i < 2 * LANES; i++) x.lane[i / 2][i % 2] >>= 4;
  return x;
}

// Adds to each sum its two weights times the two inputs.
static inline Ints add_products(Ints sums, WeightPairs weights, const int16_t *inputs) {
  LANEWISE(Ints, sums.lane[i] + weights.lane[i][0] * inputs[0] + weights.lane[i][1] * inputs[1]);
}

// Tells the CPU that this thread is in a spin loop.
static inline void spin_hint(void) {}
