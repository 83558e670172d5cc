// Quantised products with AVX-512 VNNI, where one register holds a whole panel's sums and one
// instruction multiplies and adds. The sums are the same exact integers as in matmul.c, and are
// scaled in the same order, so the bits are the same.
#pragma once

#include "panel.h"

// The library is built for AVX2, so only these functions may be compiled to wider instructions.
#define AVX512 __attribute__((target("avx512f,avx512bw,avx512vnni")))

// Two inputs' weights, for all PANEL outputs.
AVX512 INLINE __m512i load_wide_pairs(Format format, const void *inputs) {
  if (format == FORMAT_Q8) return _mm512_cvtepi8_epi16(_mm256_loadu_si256(inputs));
  // The first eight outputs have the bytes' low nibbles, and the other eight their high ones.
  __m512i bytes = _mm512_cvtepi8_epi16(_mm256_broadcastsi128_si256(_mm_loadu_si128(inputs)));
  __m512i shifts = _mm512_inserti64x4(_mm512_set1_epi16(12), _mm256_set1_epi16(8), 1);
  return _mm512_srai_epi16(_mm512_sllv_epi16(bytes, shifts), 12);
}

AVX512 INLINE __m512i add_wide_products(__m512i sums, __m512i weights, const int16_t *inputs) {
  int32_t pair;
  memcpy(&pair, inputs, sizeof pair);
  return _mm512_dpwssd_epi32(sums, weights, _mm512_set1_epi32(pair));
}

AVX512 INLINE void multiply_wide_block(int rows, Format format, const uint8_t *block,
                                       const int16_t *codes, ptrdiff_t stride, Prefetcher *ahead,
                                       __m512 totals[]) {
  const ptrdiff_t inputs_per_line = CACHE_LINE / bytes_per_input(format);
  __m512i sums[TILE_ROWS];
  UNROLLED
  for (int row = 0; row < rows; row++) sums[row] = _mm512_setzero_si512();
  UNROLLED
  for (ptrdiff_t line = 0; line < BLOCK; line += inputs_per_line) {
    prefetch_next(ahead);
    UNROLLED
    for (ptrdiff_t step = 0; step < inputs_per_line; step += 2) {
      __m512i weights = load_wide_pairs(format, block + (line + step) * bytes_per_input(format));
      UNROLLED
      for (ptrdiff_t row = 0; row < rows; row++)
        sums[row] = add_wide_products(sums[row], weights, codes + row * stride + line + step);
    }
  }
  const void *halves = block + BLOCK * bytes_per_input(format);
  __m512 scales = _mm512_cvtph_ps(_mm256_loadu_si256(halves));
  UNROLLED
  for (int row = 0; row < rows; row++)
    totals[row] = _mm512_fmadd_ps(_mm512_cvtepi32_ps(sums[row]), scales, totals[row]);
}

AVX512 INLINE void multiply_wide_tile(int rows, Format format, const uint8_t *panel,
                                      const int16_t *codes, ptrdiff_t stride, Prefetcher *ahead,
                                      float products[][PANEL]) {
  // A copy stays in registers.
  Prefetcher next = *ahead;
  __m512 totals[TILE_ROWS];
  UNROLLED
  for (int row = 0; row < rows; row++) totals[row] = _mm512_setzero_ps();
  for (ptrdiff_t i = 0; i < stride; i += BLOCK, panel += bytes_per_block(format))
    multiply_wide_block(rows, format, panel, codes + i, stride, &next, totals);
  UNROLLED
  for (int row = 0; row < rows; row++) _mm512_storeu_ps(products[row], totals[row]);
  *ahead = next;
}

AVX512 static void multiply_with_avx512(int rows, Format format, const Matmul *matmul,
                                        const uint8_t *panel, ptrdiff_t first_row,
                                        Prefetcher *ahead, float products[][PANEL]) {
  const ptrdiff_t stride = matmul->input.stride;
  const int16_t *codes = matmul->input.codes + first_row * stride;
  if (format == FORMAT_Q8) {
    WITH_CONSTANT_ROWS(rows, multiply_wide_tile, FORMAT_Q8, panel, codes, stride, ahead, products)
  } else {
    WITH_CONSTANT_ROWS(rows, multiply_wide_tile, FORMAT_Q4, panel, codes, stride, ahead, products)
  }
}
