// Tree attention over a paged KV cache.
//
// A query's scores are laid out by position, and its values are added in order of position, whether
// a key lies in the cache, in a prompt's chunk or on a branch of a draft tree. That is why its
// result does not depend on where its keys lie, or on which other queries read them with it.
//
// A tile's queries may come from several sequences. They all read the pages that those share
// together, as in cascade attention. Each sequence's run of queries then reads the rest of its
// cache, and its trunk: the new rows that are each the child of the one before, and are on the path
// of every query in the run. Last, each query reads the rest of its own path.
#include <math.h>
#include <string.h>

#include "kv-pages.h"

// Pages are prefetched this many ahead. Values are added this many pages at a time.
enum { PAGES_AHEAD = 4 };

// Queries that read one sequence's pages together, and the memory for their work.
typedef struct {
  const Attention *attention;
  QueryRun run;
  ptrdiff_t kv_head;
  ptrdiff_t cached_pages;
  // The keys and the values of the head's first page, in the cache and in the run's staging pages.
  const uint8_t *cache[2];
  const uint8_t *staging[2];
  ptrdiff_t side_bytes;
  Worker memory;
} Job;

static ptrdiff_t group_size(const Job *job) {
  return job->attention->heads / job->attention->cache.kv_heads;
}

// The query's row among its sequence's new rows.
static int32_t row_of_query(const Job *job, ptrdiff_t query) {
  return (int32_t)((job->run.first_query + query) / group_size(job));
}

static float *head_of_query(const Job *job, const Activations *activations, ptrdiff_t query) {
  const ptrdiff_t group = group_size(job);
  const ptrdiff_t head = job->kv_head * group + (job->run.first_query + query) % group;
  float *row = row_at(activations, job->run.first_row + row_of_query(job, query));
  return row + head * job->attention->cache.head_size;
}

// The sequence's pages are numbered through its cache, and then on through its staging pages.
INLINE const uint8_t *page_of(const Job *job, Side side, ptrdiff_t index) {
  if (index >= job->cached_pages)
    return job->staging[side] + (index - job->cached_pages) * job->side_bytes;
  const ptrdiff_t page = job->attention->page_table[job->run.first_page + index];
  return job->cache[side] + page * job->side_bytes;
}

// Where the scores of a page's first token go. New rows follow the cached tokens with no gap.
INLINE ptrdiff_t first_score_of(const Job *job, ptrdiff_t index) {
  const ptrdiff_t staged = index - job->cached_pages;
  return staged < 0 ? index * PANEL : job->run.cached + staged * PANEL;
}

// sums += inputs × one square of a page, while the same square of a later page is prefetched.
INLINE void accumulate_square(int queries, Format format, const uint8_t *square,
                              const uint8_t *later, const float *inputs, ptrdiff_t stride,
                              Floats sums[][HALVES]) {
  const ptrdiff_t per_line = CACHE_LINE / bytes_per_input(format);
  UNROLLED
  for (ptrdiff_t i = 0; i < PANEL; i += per_line) {
    prefetch((uintptr_t)(later + i * bytes_per_input(format)));
    accumulate_floats(queries, format, square + i * bytes_per_input(format), per_line, inputs + i,
                      stride, sums);
  }
}

INLINE void score_pages_as(int queries, Format format, const Job *job, ptrdiff_t from,
                           ptrdiff_t to) {
  const Worker memory = job->memory;
  const ptrdiff_t size = padded_head_size(&job->attention->cache);
  for (ptrdiff_t index = from; index < to; index++) {
    const uint8_t *keys = page_of(job, KEYS, index);
    const ptrdiff_t ahead = index + PAGES_AHEAD;
    // After the last keys come the first values, which are read next.
    const uint8_t *later = ahead < to ? page_of(job, KEYS, ahead)
                                      : page_of(job, VALUES, from + (ahead - to) % (to - from));
    Floats sums[TILE_ROWS][HALVES];
    clear_tile(queries, sums);
    for (ptrdiff_t i = 0; i < size; i += PANEL) {
      const ptrdiff_t offset = i * bytes_per_input(format);
      accumulate_square(queries, format, keys + offset, later + offset, memory.results + i, size,
                        sums);
    }
    store_tile(queries, memory.scores + first_score_of(job, index), memory.score_stride, sums);
  }
}

// Adds the values of the cache's pages from `from` to `to`, which are all full.
INLINE void add_pages_as(int queries, Format format, const Job *job, ptrdiff_t from, ptrdiff_t to) {
  const Worker memory = job->memory;
  const ptrdiff_t size = padded_head_size(&job->attention->cache);
  for (ptrdiff_t first = from; first < to; first += PAGES_AHEAD) {
    const ptrdiff_t count = to - first < PAGES_AHEAD ? to - first : PAGES_AHEAD;
    const uint8_t *pages[2 * PAGES_AHEAD];
    for (ptrdiff_t page = 0; page < 2 * (ptrdiff_t)PAGES_AHEAD; page++)
      pages[page] = page_of(job, VALUES, first + page < to ? first + page : first);
    for (ptrdiff_t i = 0; i < size; i += PANEL) {
      const ptrdiff_t offset = i * bytes_per_input(format);
      Floats sums[TILE_ROWS][HALVES];
      load_tile(queries, memory.results + i, size, sums);
      for (ptrdiff_t page = 0; page < count; page++)
        accumulate_square(queries, format, pages[page] + offset, pages[PAGES_AHEAD + page] + offset,
                          memory.scores + (first + page) * PANEL, memory.score_stride, sums);
      store_tile(queries, memory.results + i, size, sums);
    }
  }
}

// Adds the values of `count` tokens of one page, from `token` on. Their weights start at
// `position`.
INLINE void add_tokens_as(int queries, Format format, const Job *job, const uint8_t *page,
                          ptrdiff_t token, ptrdiff_t count, ptrdiff_t position) {
  const Worker memory = job->memory;
  const ptrdiff_t size = padded_head_size(&job->attention->cache);
  for (ptrdiff_t i = 0; i < size; i += PANEL) {
    Floats sums[TILE_ROWS][HALVES];
    load_tile(queries, memory.results + i, size, sums);
    accumulate_floats(queries, format, page + (i + token) * bytes_per_input(format), count,
                      memory.scores + position, memory.score_stride, sums);
    store_tile(queries, memory.results + i, size, sums);
  }
}

// Calls `function` with the job's number of queries and its format as constants.
#define WITH_CONSTANT_SHAPE(function, job, ...)                                                    \
  if ((job)->attention->cache.format == FORMAT_F32) {                                              \
    WITH_CONSTANT_ROWS((job)->run.queries, function, FORMAT_F32, job, __VA_ARGS__)                 \
  } else {                                                                                         \
    WITH_CONSTANT_ROWS((job)->run.queries, function, FORMAT_F16, job, __VA_ARGS__)                 \
  }

// Scores every query against every token of these pages. Scores of tokens that a query must not see
// are computed too, and never read.
static void score_pages(const Job *job, ptrdiff_t from, ptrdiff_t to) {
  WITH_CONSTANT_SHAPE(score_pages_as, job, from, to)
}

static void add_pages(const Job *job, ptrdiff_t from, ptrdiff_t to) {
  WITH_CONSTANT_SHAPE(add_pages_as, job, from, to)
}

static void add_tokens(const Job *job, ptrdiff_t index, ptrdiff_t token, ptrdiff_t count,
                       ptrdiff_t position) {
  WITH_CONSTANT_SHAPE(add_tokens_as, job, page_of(job, VALUES, index), token, count, position)
}

// Lists a row's ancestors and itself by depth, from depth `from` on, and returns how many new rows
// the row attends to.
static ptrdiff_t list_path(const Job *job, int32_t row, ptrdiff_t from) {
  const int32_t *parents = job->attention->parents + job->run.first_row;
  const ptrdiff_t length = job->attention->depths[job->run.first_row + row] + 1;
  for (ptrdiff_t depth = length - 1; depth >= from; depth--, row = parents[row])
    job->memory.ancestors[depth] = row;
  return length;
}

// How many leading rows are on the path of every query of the run.
static ptrdiff_t shared_trunk(const Job *job) {
  const int32_t *parents = job->attention->parents + job->run.first_row;
  const int32_t *depths = job->attention->depths + job->run.first_row;
  ptrdiff_t trunk = PTRDIFF_MAX;
  for (ptrdiff_t query = 0; query < job->run.queries; query++) {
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

// The memory of the queries from `query` on.
static Worker memory_from(Worker memory, const KvPages *kv, ptrdiff_t query) {
  memory.scores += query * memory.score_stride;
  memory.results += query * padded_head_size(kv);
  return memory;
}

static Job create_job(const Attention *attention, ptrdiff_t kv_head, QueryRun run, Worker memory) {
  Job job = {
      .attention = attention,
      .run = run,
      .kv_head = kv_head,
      .cached_pages = round_up(run.cached, PANEL) / PANEL,
      .side_bytes = bytes_per_side(&attention->cache),
      .memory = memory,
  };
  for (Side side = KEYS; side <= VALUES; side++) {
    job.cache[side] = page_at(&attention->cache, attention->layer, kv_head, side, 0);
    job.staging[side] =
        page_at(&attention->staging, attention->layer, kv_head, side, run.staging_page);
  }
  return job;
}

static void clear_results(const Job *job) {
  const ptrdiff_t size = padded_head_size(&job->attention->cache);
  memset(job->memory.results, 0, (size_t)(job->run.queries * size) * sizeof(float));
}

// The results' memory first holds the queries, side by side and padded.
static void load_queries(const Job *job) {
  const KvPages *kv = &job->attention->cache;
  clear_results(job);
  for (ptrdiff_t query = 0; query < job->run.queries; query++)
    memcpy(job->memory.results + query * padded_head_size(kv),
           head_of_query(job, &job->attention->qkv, query), (size_t)kv->head_size * sizeof(float));
}

// Scores a run's pages from `from` on, and turns all its scores into weights with these totals.
static void finish_weights(const Job *job, ptrdiff_t from, float *totals) {
  const ptrdiff_t cached = job->run.cached;
  const ptrdiff_t trunk = shared_trunk(job);
  const float scale = 1 / sqrtf((float)job->attention->cache.head_size);
  score_pages(job, from, job->cached_pages + row_of_query(job, job->run.queries - 1) / PANEL + 1);
  for (ptrdiff_t query = 0; query < job->run.queries; query++) {
    float *scores = job->memory.scores + query * job->memory.score_stride;
    const ptrdiff_t length = list_path(job, row_of_query(job, query), trunk);
    // An ancestor's index is never below its depth, so this can be done in place.
    for (ptrdiff_t depth = trunk; depth < length; depth++)
      scores[cached + depth] = scores[cached + job->memory.ancestors[depth]];
    totals[query] = exponentiate(scores, cached + length, scale);
  }
}

// Adds the values of a run's pages from `from` on, and writes its outputs.
static void finish_outputs(const Job *job, ptrdiff_t from, const float *totals) {
  const KvPages *kv = &job->attention->cache;
  const ptrdiff_t cached = job->run.cached;
  const ptrdiff_t full = cached / PANEL;
  const ptrdiff_t trunk = shared_trunk(job);
  add_pages(job, from, full);
  if (full < job->cached_pages) add_tokens(job, full, 0, cached % PANEL, full * PANEL);
  for (ptrdiff_t row = 0; row < trunk; row += PANEL)
    add_tokens(job, job->cached_pages + row / PANEL, 0, trunk - row < PANEL ? trunk - row : PANEL,
               cached + row);

  Job one = *job;
  one.run.queries = 1;
  for (ptrdiff_t query = 0; query < job->run.queries; query++) {
    one.memory = memory_from(job->memory, kv, query);
    const ptrdiff_t length = list_path(job, row_of_query(job, query), trunk);
    for (ptrdiff_t depth = trunk; depth < length; depth++) {
      const ptrdiff_t row = job->memory.ancestors[depth];
      add_tokens(&one, job->cached_pages + row / PANEL, row % PANEL, 1, cached + depth);
    }
    float *output = head_of_query(job, &job->attention->output, query);
    for (ptrdiff_t i = 0; i < kv->head_size; i++) output[i] = one.memory.results[i] / totals[query];
  }
}

// Tasks go head by head, so that a thread's next tile usually reads the pages that it just read.
void attend_tile(const Arguments *arguments, ptrdiff_t task, const Worker *worker) {
  const Attention *attention = &arguments->attention;
  const QueryTile tile = attention->tiles[task % *attention->tile_count];
  const QueryRun *runs = attention->runs + tile.first_run;
  const ptrdiff_t run_count = tile.runs;
  const ptrdiff_t kv_head = task / *attention->tile_count;

  // The whole tile reads the shared pages through its first run's page table.
  Job whole = create_job(attention, kv_head, runs[0], *worker);
  whole.run.queries = 0;
  Job jobs[TILE_ROWS];
  for (ptrdiff_t i = 0; i < run_count; i++) {
    jobs[i] = create_job(attention, kv_head, runs[i],
                         memory_from(*worker, &attention->cache, whole.run.queries));
    whole.run.queries += runs[i].queries;
    load_queries(&jobs[i]);
  }

  float totals[TILE_ROWS][TILE_ROWS] = {0};
  score_pages(&whole, 0, tile.shared_pages);
  for (ptrdiff_t i = 0; i < run_count; i++) finish_weights(&jobs[i], tile.shared_pages, totals[i]);
  clear_results(&whole);
  add_pages(&whole, 0, tile.shared_pages);
  for (ptrdiff_t i = 0; i < run_count; i++) finish_outputs(&jobs[i], tile.shared_pages, totals[i]);
}
