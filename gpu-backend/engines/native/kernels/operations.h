// What a program needs of each operation: how many independent tasks it has in this step, and how
// to run one of them. Any thread may run any task.
#pragma once

#include "kernels.h"

// What belongs to the thread that runs a task.
typedef struct {
  // The weights that this thread expects to read next, which a matrix product prefetches.
  uintptr_t next_panel;
  // For attention: TILE_ROWS rows of scores and of results, and one query's ancestors.
  float *scores;
  ptrdiff_t score_stride;
  float *results;
  int32_t *ancestors;
} Worker;

typedef union {
  Embedding embedding;
  Norm norm;
  Matmul matmul;
  Activation activation;
  Attention attention;
} Arguments;

typedef void Task(const Arguments *arguments, ptrdiff_t task, const Worker *worker);

// One task for each row.
Task embed_row, normalize_row, activate_row, stage_row, quantize_attention_row;
// One task for each panel of the weights.
Task multiply_panel;
// One task for each KV head and query tile.
Task attend_tile;

// 1 / sqrt(mean of squares + epsilon).
float inverse_rms(const float *values, ptrdiff_t count, float epsilon);

static inline ptrdiff_t round_up(ptrdiff_t count, ptrdiff_t multiple) {
  return (count + multiple - 1) / multiple * multiple;
}

static inline float *row_at(const Activations *activations, ptrdiff_t row) {
  return activations->values + row * activations->stride;
}
