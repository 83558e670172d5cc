// Tree attention over a paged KV cache.
//
// A query's scores are laid out by position, and its values are added in order of position, whether
// a key lies in the cache, in a prompt's chunk or on a branch of a draft tree. That is why its
// result does not depend on where its keys lie.
//
// A sequence's new rows start with a trunk: rows that are each the child of the one before, so that
// a row's index is its depth. A tile reads the cache, and the trunk that its queries share,
// together. Each query then reads the rest of its own path.
#include <math.h>
#include <string.h>

#include "kv-pages.h"

// One task: a tile of queries, and the KV head that they read.
typedef struct {
  const Attention *attention;
  const Worker *worker;
  QueryTile tile;
  ptrdiff_t kv_head;
  ptrdiff_t cached_pages;
} Job;

static ptrdiff_t group_size(const Job *job) {
  return job->attention->heads / job->attention->cache.kv_heads;
}

// The query's row among its sequence's new rows.
static int32_t row_of_query(const Job *job, ptrdiff_t query) {
  return (int32_t)((job->tile.first_query + query) / group_size(job));
}

static float *head_of_query(const Job *job, const Activations *activations, ptrdiff_t query) {
  const ptrdiff_t group = group_size(job);
  const ptrdiff_t head = job->kv_head * group + (job->tile.first_query + query) % group;
  float *row = row_at(activations, job->tile.first_row + row_of_query(job, query));
  return row + head * job->attention->cache.head_size;
}

// The sequence's pages are numbered through its cache, and then on through its staging pages.
INLINE const uint8_t *page_of(const Job *job, ptrdiff_t index) {
  const Attention *attention = job->attention;
  if (index < job->cached_pages)
    return page_at(&attention->cache, attention->layer, job->kv_head,
                   attention->page_table[job->tile.first_page + index]);
  return page_at(&attention->staging, attention->layer, job->kv_head,
                 job->tile.staging_page + index - job->cached_pages);
}

// Where the scores of a page's first token go. New rows follow the cached tokens with no gap.
INLINE ptrdiff_t first_score_of(const Job *job, ptrdiff_t index) {
  const ptrdiff_t staged = index - job->cached_pages;
  return staged < 0 ? index * PANEL : job->tile.cached + staged * PANEL;
}

INLINE void prefetch_bytes(const uint8_t *start, ptrdiff_t bytes) {
  for (ptrdiff_t i = 0; i < bytes; i += CACHE_LINE) prefetch((uintptr_t)(start + i));
}

// Scores every query against every token of the first `pages` pages. Scores of tokens that a query
// must not see are computed too, and never read.
INLINE void score_pages(int queries, Format format, const Job *job, ptrdiff_t pages) {
  const Worker *worker = job->worker;
  const ptrdiff_t size = padded_head_size(&job->attention->cache);
  const ptrdiff_t panel_bytes = PANEL * bytes_per_input(format);
  for (ptrdiff_t index = 0; index < pages; index++) {
    const uint8_t *keys = page_of(job, index);
    const uint8_t *next = page_of(job, index + 2 < pages ? index + 2 : index);
    Floats sums[TILE_ROWS][HALVES];
    clear_tile(queries, sums);
    for (ptrdiff_t i = 0; i < size; i += PANEL, keys += panel_bytes, next += panel_bytes) {
      prefetch_bytes(next, panel_bytes);
      accumulate_floats(queries, format, keys, PANEL, worker->results + i, size, sums);
    }
    store_tile(queries, worker->scores + first_score_of(job, index), worker->score_stride, sums);
  }
}

// Adds to each query's result the values of `count` tokens of one page, from `token` on.
INLINE void add_values(int queries, Format format, const Job *job, const uint8_t *page,
                       const uint8_t *next, ptrdiff_t token, ptrdiff_t count, const float *weights,
                       float *results) {
  const KvPages *kv = &job->attention->cache;
  const ptrdiff_t size = padded_head_size(kv);
  const ptrdiff_t input_bytes = bytes_per_input(format);
  for (ptrdiff_t i = 0; i < size; i += PANEL) {
    const ptrdiff_t offset = (size + i + token) * input_bytes;
    if (next) prefetch_bytes(next + offset, PANEL * input_bytes);
    Floats sums[TILE_ROWS][HALVES];
    load_tile(queries, results + i, size, sums);
    accumulate_floats(queries, format, page + offset, count, weights, job->worker->score_stride,
                      sums);
    store_tile(queries, results + i, size, sums);
  }
}

// The values of the cache, and of the first `trunk` new rows.
INLINE void add_shared_values(int queries, Format format, const Job *job, ptrdiff_t trunk) {
  const ptrdiff_t pages = job->cached_pages + round_up(trunk, PANEL) / PANEL;
  for (ptrdiff_t index = 0; index < pages; index++) {
    const ptrdiff_t first = first_score_of(job, index);
    const ptrdiff_t end = job->tile.cached + (index < job->cached_pages ? 0 : trunk);
    const uint8_t *next = index + 2 < pages ? page_of(job, index + 2) : NULL;
    add_values(queries, format, job, page_of(job, index), next, 0,
               end - first < PANEL ? end - first : PANEL, job->worker->scores + first,
               job->worker->results);
  }
}

// Lists a row's ancestors and itself by depth, from depth `from` on, and returns how many new rows
// the row attends to.
static ptrdiff_t list_path(const Job *job, int32_t row, ptrdiff_t from) {
  const int32_t *parents = job->attention->parents + job->tile.first_row;
  const ptrdiff_t length = job->attention->depths[job->tile.first_row + row] + 1;
  for (ptrdiff_t depth = length - 1; depth >= from; depth--, row = parents[row])
    job->worker->ancestors[depth] = row;
  return length;
}

// How many leading rows are on the path of every query of the tile.
static ptrdiff_t shared_trunk(const Job *job) {
  const int32_t *parents = job->attention->parents + job->tile.first_row;
  const int32_t *depths = job->attention->depths + job->tile.first_row;
  ptrdiff_t trunk = PTRDIFF_MAX;
  for (ptrdiff_t query = 0; query < job->tile.queries; query++) {
    int32_t row = row_of_query(job, query);
    while (row >= 0 && depths[row] != row) row = parents[row];
    if (row + 1 < trunk) trunk = row + 1;
  }
  return trunk;
}

// Turns `count` scores into softmax weights that are not yet normalised, and returns their sum.
static float exponentiate(float *scores, ptrdiff_t count, float scale) {
  const ptrdiff_t padded = round_up(count, LANES);
  for (ptrdiff_t i = count; i < padded; i++) scores[i] = -INFINITY;
  Floats peaks = splat(-INFINITY);
  for (ptrdiff_t i = 0; i < padded; i += LANES) peaks = maximum(peaks, load(scores + i));
  const Floats shift = splat(-max_lane(peaks));
  // The padding adds exp(-60) to the sum, which is lost in rounding beside the peak's 1.
  Floats sums = splat(0);
  for (ptrdiff_t i = 0; i < padded; i += LANES) {
    Floats weights = exponential(multiply(add(load(scores + i), shift), splat(scale)));
    store(scores + i, weights);
    sums = add(sums, weights);
  }
  return sum_lanes(sums);
}

INLINE void attend(Format format, const Job *job) {
  const Worker *worker = job->worker;
  const int queries = job->tile.queries;
  const ptrdiff_t cached = job->tile.cached;
  const ptrdiff_t head_size = job->attention->cache.head_size;
  const ptrdiff_t size = padded_head_size(&job->attention->cache);
  const size_t tile_bytes = (size_t)(queries * size) * sizeof(float);
  const ptrdiff_t trunk = shared_trunk(job);

  // The results' memory first holds the queries, side by side and padded.
  memset(worker->results, 0, tile_bytes);
  for (ptrdiff_t query = 0; query < queries; query++)
    memcpy(worker->results + query * size, head_of_query(job, &job->attention->qkv, query),
           (size_t)head_size * sizeof(float));
  const ptrdiff_t pages = job->cached_pages + row_of_query(job, queries - 1) / PANEL + 1;
  WITH_CONSTANT_ROWS(queries, score_pages, format, job, pages)

  float totals[TILE_ROWS];
  for (ptrdiff_t query = 0; query < queries; query++) {
    float *scores = worker->scores + query * worker->score_stride;
    const ptrdiff_t length = list_path(job, row_of_query(job, query), trunk);
    // An ancestor's index is never below its depth, so this can be done in place.
    for (ptrdiff_t depth = trunk; depth < length; depth++)
      scores[cached + depth] = scores[cached + worker->ancestors[depth]];
    totals[query] = exponentiate(scores, cached + length, 1 / sqrtf((float)head_size));
  }

  memset(worker->results, 0, tile_bytes);
  WITH_CONSTANT_ROWS(queries, add_shared_values, format, job, trunk)
  for (ptrdiff_t query = 0; query < queries; query++) {
    const float *weights = worker->scores + query * worker->score_stride + cached;
    float *result = worker->results + query * size;
    const ptrdiff_t length = list_path(job, row_of_query(job, query), trunk);
    for (ptrdiff_t depth = trunk; depth < length; depth++) {
      const ptrdiff_t row = worker->ancestors[depth];
      const uint8_t *page = page_of(job, job->cached_pages + row / PANEL);
      add_values(1, format, job, page, NULL, row % PANEL, 1, weights + depth, result);
    }
    float *output = head_of_query(job, &job->attention->output, query);
    for (ptrdiff_t i = 0; i < head_size; i++) output[i] = result[i] / totals[query];
  }
}

// Tasks go head by head, so that a thread's next tile usually reads the pages that it just read.
void attend_tile(const Arguments *arguments, ptrdiff_t task, const Worker *worker) {
  const Attention attention = arguments->attention;
  const QueryTile tile = attention.tiles[task % *attention.tile_count];
  const Job job = {
      .attention = &attention,
      .worker = worker,
      .tile = tile,
      .kv_head = task / *attention.tile_count,
      .cached_pages = round_up(tile.cached, PANEL) / PANEL,
  };
  if (attention.cache.format == FORMAT_F32)
    attend(FORMAT_F32, &job);
  else
    attend(FORMAT_F16, &job);
}
