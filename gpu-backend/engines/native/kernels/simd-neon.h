// simd.h for 64-bit Arm, with each vector in two registers. simd-portable.h says what each function
// does.
#pragma once

#include <arm_neon.h>
#include <stdint.h>

#define INSTRUCTION_SET "neon"

typedef struct {
  float32x4_t low, high;
} Floats;

typedef struct {
  int32x4_t low, high;
} Ints;

typedef struct {
  int16x8_t first, second;
} WeightPairs;

INLINE float32x4_t widen_f16(uint16x4_t x) { return vcvt_f32_f16(vreinterpret_f16_u16(x)); }

INLINE float from_half(uint16_t half) { return vgetq_lane_f32(widen_f16(vdup_n_u16(half)), 0); }
INLINE uint16_t to_half(float value) {
  return vget_lane_u16(vreinterpret_u16_f16(vcvt_f16_f32(vdupq_n_f32(value))), 0);
}

INLINE Floats splat(float x) { return (Floats){vdupq_n_f32(x), vdupq_n_f32(x)}; }
INLINE Floats load(const float *from) { return (Floats){vld1q_f32(from), vld1q_f32(from + 4)}; }
INLINE void store(float *to, Floats x) {
  vst1q_f32(to, x.low);
  vst1q_f32(to + 4, x.high);
}
INLINE Floats load_f16(const uint16_t *from) {
  return (Floats){widen_f16(vld1_u16(from)), widen_f16(vld1_u16(from + 4))};
}

INLINE Floats load_bf16_low(const uint32_t *from) {
  return (Floats){vreinterpretq_f32_u32(vshlq_n_u32(vld1q_u32(from), 16)),
                  vreinterpretq_f32_u32(vshlq_n_u32(vld1q_u32(from + 4), 16))};
}
INLINE Floats load_bf16_high(const uint32_t *from) {
  uint32x4_t mask = vdupq_n_u32(0xffff0000U);
  return (Floats){vreinterpretq_f32_u32(vandq_u32(vld1q_u32(from), mask)),
                  vreinterpretq_f32_u32(vandq_u32(vld1q_u32(from + 4), mask))};
}

INLINE Floats add(Floats a, Floats b) {
  return (Floats){vaddq_f32(a.low, b.low), vaddq_f32(a.high, b.high)};
}
INLINE Floats multiply(Floats a, Floats b) {
  return (Floats){vmulq_f32(a.low, b.low), vmulq_f32(a.high, b.high)};
}
INLINE Floats divide(Floats a, Floats b) {
  return (Floats){vdivq_f32(a.low, b.low), vdivq_f32(a.high, b.high)};
}
INLINE Floats multiply_add(Floats a, Floats b, Floats c) {
  return (Floats){vfmaq_f32(c.low, a.low, b.low), vfmaq_f32(c.high, a.high, b.high)};
}
INLINE Floats maximum(Floats a, Floats b) {
  return (Floats){vmaxq_f32(a.low, b.low), vmaxq_f32(a.high, b.high)};
}
INLINE Floats minimum(Floats a, Floats b) {
  return (Floats){vminq_f32(a.low, b.low), vminq_f32(a.high, b.high)};
}

INLINE Ints zero_ints(void) { return (Ints){vdupq_n_s32(0), vdupq_n_s32(0)}; }
INLINE Floats to_floats(Ints x) { return (Floats){vcvtq_f32_s32(x.low), vcvtq_f32_s32(x.high)}; }
INLINE Ints round_to_ints(Floats x) {
  return (Ints){vcvtnq_s32_f32(x.low), vcvtnq_s32_f32(x.high)};
}
INLINE Floats power_of_two(Ints x) {
  int32x4_t bias = vdupq_n_s32(127);
  return (Floats){vreinterpretq_f32_s32(vshlq_n_s32(vaddq_s32(x.low, bias), 23)),
                  vreinterpretq_f32_s32(vshlq_n_s32(vaddq_s32(x.high, bias), 23))};
}

INLINE void store_i16(int16_t *to, Ints x) {
  vst1q_s16(to, vcombine_s16(vqmovn_s32(x.low), vqmovn_s32(x.high)));
}

INLINE WeightPairs load_pairs(const int8_t *from) {
  int8x8x2_t bytes = vld2_s8(from);
  return (WeightPairs){vmovl_s8(bytes.val[0]), vmovl_s8(bytes.val[1])};
}
INLINE WeightPairs low_nibbles(WeightPairs x) {
  return (WeightPairs){vshrq_n_s16(vshlq_n_s16(x.first, 12), 12),
                       vshrq_n_s16(vshlq_n_s16(x.second, 12), 12)};
}
INLINE WeightPairs high_nibbles(WeightPairs x) {
  return (WeightPairs){vshrq_n_s16(x.first, 4), vshrq_n_s16(x.second, 4)};
}

INLINE Ints add_products(Ints sums, WeightPairs weights, const int16_t *inputs) {
  sums.low = vmlal_n_s16(sums.low, vget_low_s16(weights.first), inputs[0]);
  sums.high = vmlal_high_n_s16(sums.high, weights.first, inputs[0]);
  sums.low = vmlal_n_s16(sums.low, vget_low_s16(weights.second), inputs[1]);
  sums.high = vmlal_high_n_s16(sums.high, weights.second, inputs[1]);
  return sums;
}

INLINE void spin_hint(void) { __asm__ volatile("yield"); }
