// Matrix products. A task reads one panel from memory once, and multiplies every row by it, so the
// first few rows of a step cost little more than one.
#include "operations.h"
#include "panel.h"

#ifdef MAY_USE_AVX512
#include "matmul-avx512.h"
#endif

// Up to this many rows, a product only waits for memory, which delivers most when prefetches are
// this near. With more rows, they are a whole panel ahead.
enum { MEMORY_BOUND_ROWS = 2, NEAR_PREFETCH_BYTES = 1536 };

INLINE void multiply_floats(int rows, Format format, const Matmul *matmul, const uint8_t *panel,
                            ptrdiff_t first_row, Prefetcher *ahead, float products[][PANEL]) {
  const ptrdiff_t inputs_per_line = CACHE_LINE / bytes_per_input(format);
  const ptrdiff_t stride = matmul->input.stride;
  const float *inputs = row_at(&matmul->input, first_row);
  Floats sums[TILE_ROWS][HALVES];
  clear_tile(rows, sums);
  UNROLLED_TWICE
  for (ptrdiff_t i = 0; i < stride; i += inputs_per_line) {
    prefetch_next(ahead);
    accumulate_floats(rows, format, panel + i * bytes_per_input(format), inputs_per_line,
                      inputs + i, stride, sums);
  }
  store_tile(rows, products[0], PANEL, sums);
}

// Sums within a block are exact integers: 32 products of 8 by 16 bits need 28 bits.
INLINE void multiply_block(int rows, Format format, const uint8_t *block, const int16_t *codes,
                           ptrdiff_t stride, Prefetcher *ahead, float products[][PANEL]) {
  const ptrdiff_t inputs_per_line = CACHE_LINE / bytes_per_input(format);
  Ints sums[TILE_ROWS][HALVES];
  UNROLLED
  for (int row = 0; row < rows; row++) sums[row][0] = sums[row][1] = zero_ints();
  UNROLLED
  for (ptrdiff_t line = 0; line < BLOCK; line += inputs_per_line) {
    prefetch_next(ahead);
    UNROLLED
    for (ptrdiff_t step = 0; step < inputs_per_line; step += 2) {
      const uint8_t *pairs = block + (line + step) * bytes_per_input(format);
      WeightPairs low = load_weight_pairs(format, pairs, 0);
      WeightPairs high = load_weight_pairs(format, pairs, 1);
      UNROLLED
      for (ptrdiff_t row = 0; row < rows; row++) {
        const int16_t *inputs = codes + row * stride + line + step;
        sums[row][0] = add_products(sums[row][0], low, inputs);
        sums[row][1] = add_products(sums[row][1], high, inputs);
      }
    }
  }
  UNROLLED
  for (ptrdiff_t half = 0; half < HALVES; half++) {
    Floats scales = load_scales(format, block, half);
    UNROLLED
    for (int row = 0; row < rows; row++) {
      float *total = products[row] + half * LANES;
      store(total, multiply_add(to_floats(sums[row][half]), scales, load(total)));
    }
  }
}

INLINE void multiply_quantized(int rows, Format format, const Matmul *matmul, const uint8_t *panel,
                               ptrdiff_t first_row, Prefetcher *ahead, float products[][PANEL]) {
  const ptrdiff_t stride = matmul->input.stride;
  const int16_t *codes = matmul->input.codes + first_row * stride;
  Floats zeros[TILE_ROWS][HALVES];
  clear_tile(rows, zeros);
  store_tile(rows, products[0], PANEL, zeros);
  for (ptrdiff_t i = 0; i < stride; i += BLOCK, panel += bytes_per_block(format))
    multiply_block(rows, format, panel, codes + i, stride, ahead, products);
}

INLINE void multiply_tile(int rows, Format format, const Matmul *matmul, const uint8_t *panel,
                          ptrdiff_t first_row, Prefetcher *ahead, float products[][PANEL]) {
  if (!is_quantized(format)) {
    WITH_CONSTANT_ROWS(rows, multiply_floats, format, matmul, panel, first_row, ahead, products)
    return;
  }
#ifdef MAY_USE_AVX512
  if (has_avx512()) {
    multiply_with_avx512(rows, format, matmul, panel, first_row, ahead, products);
    return;
  }
#endif
  WITH_CONSTANT_ROWS(rows, multiply_quantized, format, matmul, panel, first_row, ahead, products)
}

static void write_products(const Matmul *matmul, ptrdiff_t panel, ptrdiff_t first_row, int rows,
                           float products[][PANEL]) {
  const bool is_scaled = is_quantized(matmul->weights.format);
  for (int row = 0; row < rows; row++) {
    const Floats scale = splat(is_scaled ? matmul->input.scales[first_row + row] : 1);
    UNROLLED
    for (ptrdiff_t lane = 0; lane < PANEL; lane += LANES) {
      const ptrdiff_t column = panel * PANEL + lane;
      float *output = row_at(&matmul->output, first_row + row) + column;
      Floats result = multiply(load(products[row] + lane), scale);
      if (matmul->bias) result = add(result, load(matmul->bias + column));
      store(output, matmul->accumulate ? add(load(output), result) : result);
    }
  }
}

INLINE void multiply_rows(Format format, const Matmul *matmul, ptrdiff_t panel, uintptr_t next) {
  const uint8_t *weights = matmul->weights.panels + panel * bytes_per_panel(&matmul->weights);
  const int rows = *matmul->input.rows;
  const int tiles = (rows + TILE_ROWS - 1) / TILE_ROWS;
  const ptrdiff_t prefetches_per_block = BLOCK * bytes_per_input(format) / CACHE_LINE;
  const ptrdiff_t step = bytes_per_block(format) / prefetches_per_block;
  Prefetcher ahead = {next, (uintptr_t)((step + tiles - 1) / tiles)};
  if (rows <= MEMORY_BOUND_ROWS) ahead.address = (uintptr_t)weights + NEAR_PREFETCH_BYTES;
  // Tiles are of near-equal height, because a short one widens as many weights as a full one.
  for (int tile = 0, row = 0; tile < tiles; tile++) {
    const int height = (rows - row) / (tiles - tile);
    _Alignas(CACHE_LINE) float products[TILE_ROWS][PANEL];
    multiply_tile(height, format, matmul, weights, row, &ahead, products);
    write_products(matmul, panel, row, height, products);
    row += height;
  }
}

void multiply_panel(const Arguments *arguments, ptrdiff_t task, const Worker *worker) {
  const Matmul *matmul = &arguments->matmul;
  switch (matmul->weights.format) {
  case FORMAT_F32: multiply_rows(FORMAT_F32, matmul, task, worker->next_panel); break;
  case FORMAT_F16: multiply_rows(FORMAT_F16, matmul, task, worker->next_panel); break;
  case FORMAT_BF16: multiply_rows(FORMAT_BF16, matmul, task, worker->next_panel); break;
  case FORMAT_Q8: multiply_rows(FORMAT_Q8, matmul, task, worker->next_panel); break;
  case FORMAT_Q4: multiply_rows(FORMAT_Q4, matmul, task, worker->next_panel); break;
  }
}
