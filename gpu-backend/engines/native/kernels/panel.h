// Reads panels of PANEL outputs, and multiplies a tile of rows by one. Weight matrices and KV pages
// are both laid out in panels. The callers pass constant formats and row counts, so that each case
// is compiled on its own, with its sums in registers.
#pragma once

#include "kernels.h"
#include "simd.h"

enum { CACHE_LINE = 64, HALVES = PANEL / LANES };

// Calls `function` with the number of rows as a constant first argument.
#define WITH_CONSTANT_ROWS(rows, function, ...)                                                    \
  switch (rows) {                                                                                  \
  case 1: function(1, __VA_ARGS__); break;                                                         \
  case 2: function(2, __VA_ARGS__); break;                                                         \
  case 3: function(3, __VA_ARGS__); break;                                                         \
  case 4: function(4, __VA_ARGS__); break;                                                         \
  case 5: function(5, __VA_ARGS__); break;                                                         \
  default: function(TILE_ROWS, __VA_ARGS__); break;                                                \
  }

INLINE bool is_quantized(Format format) { return format == FORMAT_Q8 || format == FORMAT_Q4; }

// The bytes that hold one input's PANEL weights, without any scale.
INLINE ptrdiff_t bytes_per_input(Format format) {
  if (is_quantized(format)) return format == FORMAT_Q8 ? PANEL : PANEL / 2;
  return format == FORMAT_F32 ? 4 * PANEL : 2 * PANEL;
}

// A quantised block ends with one half-precision scale for each output.
INLINE ptrdiff_t bytes_per_block(Format format) {
  return BLOCK * bytes_per_input(format) + (is_quantized(format) ? 2 * PANEL : 0);
}

INLINE ptrdiff_t bytes_per_panel(const Weights *weights) {
  return weights->inputs / BLOCK * bytes_per_block(weights->format);
}

// Asks for a line to be brought into the L2 cache. The address is an integer because it may lie
// past the end of an allocation, where a prefetch does nothing.
INLINE void prefetch(uintptr_t address) {
  __builtin_prefetch((const void *)address, 0, 2); // NOLINT(performance-no-int-to-ptr)
}

// Weights are prefetched at an even pace, with one step for each line that a tile reads.
typedef struct {
  uintptr_t address;
  uintptr_t step;
} Prefetcher;

INLINE void prefetch_next(Prefetcher *ahead) {
  prefetch(ahead->address);
  ahead->address += ahead->step;
}

// Half of one input's weights in a floating-point panel.
INLINE Floats load_weights(Format format, const void *input, ptrdiff_t half) {
  if (format == FORMAT_F32) return load((const float *)input + half * LANES);
  if (format == FORMAT_F16) return load_f16((const uint16_t *)input + half * LANES);
  return half ? load_bf16_high(input) : load_bf16_low(input);
}

// Half of two inputs' weights in a quantised block.
INLINE WeightPairs load_weight_pairs(Format format, const void *inputs, ptrdiff_t half) {
  if (format == FORMAT_Q8) return load_pairs((const int8_t *)inputs + half * PANEL);
  return half ? high_nibbles(load_pairs(inputs)) : low_nibbles(load_pairs(inputs));
}

INLINE Floats load_scales(Format format, const uint8_t *block, ptrdiff_t half) {
  return load_weights(FORMAT_F16, block + BLOCK * bytes_per_input(format), half);
}

// sums[row] += inputs[row][i] × panel[i], for each i below `count` in turn.
INLINE void accumulate_floats(int rows, Format format, const uint8_t *panel, ptrdiff_t count,
                              const float *inputs, ptrdiff_t stride, Floats sums[][HALVES]) {
  UNROLLED_TWICE
  for (ptrdiff_t i = 0; i < count; i++) {
    Floats low = load_weights(format, panel + i * bytes_per_input(format), 0);
    Floats high = load_weights(format, panel + i * bytes_per_input(format), 1);
    UNROLLED
    for (ptrdiff_t row = 0; row < rows; row++) {
      Floats input = splat(inputs[row * stride + i]);
      sums[row][0] = multiply_add(input, low, sums[row][0]);
      sums[row][1] = multiply_add(input, high, sums[row][1]);
    }
  }
}

INLINE void clear_tile(int rows, Floats sums[][HALVES]) {
  UNROLLED
  for (int row = 0; row < rows; row++) sums[row][0] = sums[row][1] = splat(0);
}

INLINE void load_tile(int rows, const float *from, ptrdiff_t stride, Floats sums[][HALVES]) {
  UNROLLED
  for (ptrdiff_t row = 0; row < rows; row++) {
    sums[row][0] = load(from + row * stride);
    sums[row][1] = load(from + row * stride + LANES);
  }
}

INLINE void store_tile(int rows, float *to, ptrdiff_t stride, Floats sums[][HALVES]) {
  UNROLLED
  for (ptrdiff_t row = 0; row < rows; row++) {
    store(to + row * stride, sums[row][0]);
    store(to + row * stride + LANES, sums[row][1]);
  }
}
