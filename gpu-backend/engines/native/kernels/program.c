// Runs a list of operations on a thread pool.
//
// Each thread owns an equal, contiguous share of an operation's tasks, so that it reads weights in
// one stream. When it has finished those, it takes what is left of the others' shares. An operation
// ends when its tasks do, so a thread that another process has displaced holds up only the one task
// that it had begun.
#include <stdlib.h>
#include <time.h>

#include "operations.h"
#include "panel.h"
#include "thread-pool.h"

typedef struct {
  _Alignas(CACHE_LINE) atomic_int value;
} Counter;

typedef struct {
  Task *run;
  Arguments arguments;
  // The operation has *count × tasks_per_count tasks, or just tasks_per_count for a matrix product.
  const int32_t *count;
  int32_t tasks_per_count;
  // The first matrix product after this operation, or -1.
  int32_t next_matmul;
  // Set for each run. The counters are each thread's next task, and then the unfinished tasks.
  int32_t tasks;
  Counter *counters;
} Operation;

struct Program {
  ThreadPool *pool;
  int32_t threads;
  int32_t length;
  Operation *operations;
  size_t scratch_bytes;
  Worker workers[];
};

// A waiting thread spins for this long, and then gives its core up.
static const long SPIN_NS = 100000;
// How much of its next weights a waiting thread prefetches. It must fit the L2 cache.
enum { PREFETCH_WHILE_WAITING = 128 * 1024 };

Program *outrider_program_create(ThreadPool *pool, int32_t max_keys, int32_t head_size) {
  const int32_t threads = pool_threads(pool);
  Program *program = calloc(1, sizeof(Program) + (size_t)threads * sizeof(Worker));
  if (!program) return NULL;
  // Scores are written a whole page at a time. An odd number of cache lines between rows keeps the
  // rows of a tile in different cache sets.
  const ptrdiff_t score_stride = round_up(max_keys, 2 * (ptrdiff_t)PANEL) + PANEL;
  const ptrdiff_t result_floats = TILE_ROWS * round_up(head_size, PANEL);
  program->pool = pool;
  program->scratch_bytes = (size_t)(result_floats + (TILE_ROWS + 1) * score_stride) * sizeof(float);
  for (; program->threads < threads; program->threads++) {
    float *scratch = outrider_allocate(program->scratch_bytes, false);
    if (!scratch) {
      outrider_program_free(program);
      return NULL;
    }
    program->workers[program->threads] = (Worker){
        .results = scratch,
        .ancestors = (int32_t *)(scratch + result_floats),
        .scores = scratch + result_floats + score_stride,
        .score_stride = score_stride,
    };
  }
  return program;
}

void outrider_program_free(Program *program) {
  for (int32_t i = 0; i < program->threads; i++)
    outrider_free(program->workers[i].results, program->scratch_bytes);
  for (int32_t i = 0; i < program->length; i++) free(program->operations[i].counters);
  free(program->operations);
  free(program);
}

static bool append(Program *program, Task *run, Arguments arguments, const int32_t *count,
                   int32_t tasks_per_count) {
  const int32_t index = program->length;
  Operation *operations = realloc(program->operations, (size_t)(index + 1) * sizeof(Operation));
  if (!operations) return false;
  program->operations = operations;
  Counter *counters = aligned_alloc(CACHE_LINE, (size_t)(program->threads + 1) * sizeof(Counter));
  if (!counters) return false;
  operations[program->length++] =
      (Operation){run, arguments, count, tasks_per_count, .next_matmul = -1, .counters = counters};
  if (run != multiply_panel) return true;
  for (int32_t i = index - 1; i >= 0 && operations[i].next_matmul < 0; i--)
    operations[i].next_matmul = index;
  return true;
}

bool outrider_add_embedding(Program *program, const Embedding *embedding) {
  const Arguments arguments = {.embedding = *embedding};
  return append(program, embed_row, arguments, embedding->output.rows, 1);
}

bool outrider_add_norm(Program *program, const Norm *norm) {
  return append(program, normalize_row, (Arguments){.norm = *norm}, norm->output.rows, 1);
}

bool outrider_add_matmul(Program *program, const Matmul *matmul) {
  const Arguments arguments = {.matmul = *matmul};
  return append(program, multiply_panel, arguments, matmul->input.rows,
                matmul->weights.outputs / PANEL);
}

bool outrider_add_activation(Program *program, const Activation *activation) {
  const Arguments arguments = {.activation = *activation};
  return append(program, activate_row, arguments, activation->output.rows, 1);
}

bool outrider_add_attention(Program *program, const Attention *attention) {
  const Arguments arguments = {.attention = *attention};
  const int32_t *rows = attention->qkv.rows;
  return append(program, stage_row, arguments, rows, 1) &&
         append(program, attend_tile, arguments, attention->tile_count,
                attention->cache.kv_heads) &&
         (!attention->output.codes || append(program, quantize_attention_row, arguments, rows, 1));
}

static int32_t share_start(const Program *program, const Operation *operation, int32_t thread) {
  return (int32_t)(((int64_t)operation->tasks * thread + program->threads - 1) / program->threads);
}

static uintptr_t panel_address(const Operation *operation, ptrdiff_t panel) {
  const Weights *weights = &operation->arguments.matmul.weights;
  return (uintptr_t)weights->panels + (uintptr_t)(panel * bytes_per_panel(weights));
}

// The bytes from `start` to `end` that a thread has yet to prefetch for its next matrix product.
typedef struct {
  uintptr_t start;
  uintptr_t end;
} Upcoming;

static Upcoming upcoming_after(const Program *program, const Operation *operation, int32_t thread) {
  if (operation->next_matmul < 0) return (Upcoming){0, 0};
  const Operation *matmul = &program->operations[operation->next_matmul];
  const uintptr_t start = panel_address(matmul, share_start(program, matmul, thread));
  const uintptr_t end = panel_address(matmul, share_start(program, matmul, thread + 1));
  return (Upcoming){start,
                    end - start < PREFETCH_WHILE_WAITING ? end : start + PREFETCH_WHILE_WAITING};
}

// Runs tasks until none is left to begin, and returns how many it ran.
static int32_t run_tasks(const Program *program, const Operation *operation, int32_t thread,
                         uintptr_t upcoming) {
  Worker worker = program->workers[thread];
  int32_t ran = 0;
  for (int32_t turn = 0; turn < program->threads; turn++) {
    const int32_t owner = (thread + turn) % program->threads;
    const int32_t end = share_start(program, operation, owner + 1);
    atomic_int *next = &operation->counters[owner].value;
    if (end == share_start(program, operation, owner)) continue;
    while (atomic_load_explicit(next, memory_order_relaxed) < end) {
      const int32_t task = atomic_fetch_add_explicit(next, 1, memory_order_relaxed);
      if (task >= end) break;
      if (operation->run == multiply_panel)
        worker.next_panel =
            task + 1 < end || !upcoming ? panel_address(operation, task + 1) : upcoming;
      operation->run(&operation->arguments, task, &worker);
      ran++;
    }
  }
  return ran;
}

static long nanoseconds_since(const struct timespec *start) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (now.tv_sec - start->tv_sec) * 1000000000L + now.tv_nsec - start->tv_nsec;
}

// A step is bound by memory bandwidth, so the time spent waiting is used to fetch weights.
static void await_zero(ThreadPool *pool, const atomic_int *unfinished, Upcoming *upcoming) {
  enum { SPINS_PER_CLOCK_READ = 128 };
  struct timespec start = {0, 0};
  for (int spins = 1; atomic_load_explicit(unfinished, memory_order_acquire) > 0; spins++) {
    if (upcoming->start < upcoming->end) {
      for (int i = 0; i < 4; i++, upcoming->start += CACHE_LINE) prefetch(upcoming->start);
    } else {
      spin_hint();
    }
    if (spins % SPINS_PER_CLOCK_READ != 0) continue;
    if (spins == SPINS_PER_CLOCK_READ)
      clock_gettime(CLOCK_MONOTONIC, &start);
    else if (nanoseconds_since(&start) > SPIN_NS)
      pool_sleep_until_zero(pool, unfinished);
  }
}

static void run_operations(void *argument, int32_t thread) {
  const Program *program = argument;
  Upcoming upcoming = {0, 0};
  for (int32_t i = 0; i < program->length; i++) {
    const Operation *operation = &program->operations[i];
    if (i == 0 || operation->run == multiply_panel)
      upcoming = upcoming_after(program, operation, thread);
    atomic_int *unfinished = &operation->counters[program->threads].value;
    const int32_t ran = run_tasks(program, operation, thread, upcoming.start);
    if (ran > 0 && atomic_fetch_sub(unfinished, ran) == ran) pool_wake(program->pool);
    await_zero(program->pool, unfinished, &upcoming);
  }
}

void outrider_program_run(Program *program) {
  for (int32_t i = 0; i < program->length; i++) {
    Operation *operation = &program->operations[i];
    const int32_t count = *operation->count;
    operation->tasks =
        operation->tasks_per_count * (operation->run == multiply_panel ? count > 0 : count);
    // The share after the last thread's starts at the number of tasks, all of them unfinished.
    for (int32_t thread = 0; thread <= program->threads; thread++)
      atomic_store_explicit(&operation->counters[thread].value,
                            share_start(program, operation, thread), memory_order_relaxed);
  }
  pool_run(program->pool, run_operations, program);
}
