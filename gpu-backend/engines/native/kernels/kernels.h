// The native engine's kernels, as ../bindings.ts declares them. The two files must agree.
//
// A forward pass is a Program: a list of operations that is built once and run for every step.
// Nothing here checks a shape or an index. The caller does that before it adds or runs anything.
//
// Every sum is taken in an order that depends only on the model and on the row's own position. So a
// row's result is the same, bit for bit, in any batch, on any number of threads, and with any of
// the vector instruction sets in simd.h.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define EXPORT __attribute__((visibility("default")))

enum {
  // The outputs in one panel of a weight matrix, and the tokens in one page of the KV cache.
  PANEL = 16,
  // The inputs that share one scale in a quantised panel. Rows are padded to a multiple of it.
  BLOCK = 32,
  // The most rows that are multiplied by a panel at once. Their sums fill the vector registers.
  TILE_ROWS = 6,
};

typedef enum { FORMAT_F32, FORMAT_F16, FORMAT_BF16, FORMAT_Q8, FORMAT_Q4 } Format;
_Static_assert(sizeof(Format) == sizeof(int32_t), "bindings.ts passes a Format as 32 bits");

// A matrix, packed in panels as ../pack.ts describes. Both sizes are multiples of BLOCK.
typedef struct {
  const uint8_t *panels;
  Format format;
  int32_t outputs;
  int32_t inputs;
} Weights;

// One row of `width` values for each token of a step. Rows are `stride` apart, and padded with
// zeros.
typedef struct {
  // How many rows there are in this step.
  const int32_t *rows;
  float *values;
  // The rows as 16-bit integers, with one scale each. Null unless quantised weights read them.
  int16_t *codes;
  float *scales;
  int32_t width;
  int32_t stride;
} Activations;

// Keys and values, in F32 or F16, for each layer, KV head and page. kv-pages.h has the layout.
typedef struct {
  uint8_t *data;
  Format format;
  int32_t layers;
  int32_t kv_heads;
  int32_t head_size;
  int32_t pages;
} KvPages;

// Consecutive queries of one sequence. A sequence's queries are numbered by row, and then by their
// place in the group of heads that shares a KV head.
typedef struct {
  int32_t first_query;
  int32_t queries;
  // The sequence's first row in the step, and the staging page where its new keys start.
  int32_t first_row;
  int32_t staging_page;
  // How many tokens its cache holds, and where its pages are listed in `page_table`.
  int32_t cached;
  int32_t first_page;
} QueryRun;

// Runs with up to TILE_ROWS queries in all, which read a KV head together.
typedef struct {
  int32_t first_run;
  int32_t runs;
  // How many full pages the runs' caches begin with in common.
  int32_t shared_pages;
} QueryTile;

// output[row] = table[ids[row]], or += with `accumulate`.
typedef struct {
  Weights table;
  const int32_t *ids;
  Activations output;
  bool accumulate;
} Embedding;

// LayerNorm if there is a bias, and otherwise RMSNorm. It reads input[gather[row]], or input[row].
typedef struct {
  Activations input;
  const int32_t *gather;
  const float *weight;
  const float *bias;
  float epsilon;
  Activations output;
} Norm;

// output = input × weights + bias, or += with `accumulate`. The bias may be null.
typedef struct {
  Activations input;
  Weights weights;
  const float *bias;
  Activations output;
  bool accumulate;
} Matmul;

// With `gated`, SwiGLU of the input's two halves. Otherwise GELU, in its tanh form.
typedef struct {
  Activations input;
  bool gated;
  Activations output;
} Activation;

// Causal attention of each new row over its sequence's cache, its ancestors in the step, and
// itself.
typedef struct {
  // Each row's queries, keys and values, end to end. Queries and keys are normalised and rotated in
  // place, and keys and values are then written to `staging`, never to `cache`.
  Activations qkv;
  int32_t heads;
  // RMSNorm weights for each head of the queries and of the keys. Either may be null.
  const float *query_norm;
  const float *key_norm;
  float epsilon;
  // For each row, head_size / 2 cosines and then as many sines. Null for a model without RoPE.
  const float *rotations;

  int32_t layer;
  KvPages cache;
  KvPages staging;
  const int32_t *page_table;
  // For each row: its parent among its sequence's rows (or -1), its depth, and its staging slot.
  const int32_t *parents;
  const int32_t *depths;
  const int32_t *slots;
  const int32_t *tile_count;
  const QueryTile *tiles;
  const QueryRun *runs;
  Activations output;
} Attention;

typedef struct Program Program;
typedef struct ThreadPool ThreadPool;

// The instruction set that this build uses on this CPU: "avx512", "avx2", "neon" or "portable".
EXPORT const char *outrider_instruction_set(void);
// Whether this CPU has those instructions. If not, nothing else may be called.
EXPORT bool outrider_runs_on_this_cpu(void);

// Zeroed memory that takes no room until it is touched. Returns null if there is none to be had.
// `dense` says that all of it will be used, so that huge pages waste nothing.
EXPORT void *outrider_allocate(size_t bytes, bool dense);
EXPORT void outrider_free(void *memory, size_t bytes);

// `threads` includes the caller's. The others sleep whenever no program is running.
EXPORT ThreadPool *outrider_pool_create(int32_t threads);
EXPORT void outrider_pool_free(ThreadPool *pool);

// `max_keys` bounds the cached tokens plus the new rows of any one sequence.
EXPORT Program *outrider_program_create(ThreadPool *pool, int32_t max_keys, int32_t head_size);
EXPORT void outrider_program_free(Program *program);
EXPORT void outrider_program_run(Program *program);

// Each of these copies its argument, and returns false if there is no memory for that.
EXPORT bool outrider_add_embedding(Program *program, const Embedding *embedding);
EXPORT bool outrider_add_norm(Program *program, const Norm *norm);
EXPORT bool outrider_add_matmul(Program *program, const Matmul *matmul);
EXPORT bool outrider_add_activation(Program *program, const Activation *activation);
EXPORT bool outrider_add_attention(Program *program, const Attention *attention);

// Copies `count` tokens, in every layer and head. A slot is page × PANEL + the place in that page.
EXPORT void outrider_copy_tokens(const KvPages *source, const int32_t *source_slots,
                                 const KvPages *target, const int32_t *target_slots, int32_t count);
