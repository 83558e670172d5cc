#include "thread-pool.h"

#include <pthread.h>
#include <stdlib.h>

#include "simd.h"

typedef struct {
  ThreadPool *pool;
  pthread_t handle;
  int32_t index;
} Helper;

struct ThreadPool {
  pthread_mutex_t mutex;
  pthread_cond_t job_posted;
  pthread_cond_t counter_reached_zero;
  // Guarded by the mutex. The job is null between jobs.
  PoolJob *job;
  void *argument;
  uint64_t jobs_posted;
  bool is_closing;

  atomic_int helpers_in_job;
  atomic_int sleepers;
  int32_t helper_count;
  Helper helpers[];
};

// Helpers leave a finished job within microseconds, unless they have lost their core.
enum { SPINS_FOR_HELPERS = 2000 };

static void *help(void *argument) {
  const Helper *helper = argument;
  ThreadPool *pool = helper->pool;
  uint64_t jobs_seen = 0;
  pthread_mutex_lock(&pool->mutex);
  while (!pool->is_closing) {
    if (!pool->job || pool->jobs_posted == jobs_seen) {
      pthread_cond_wait(&pool->job_posted, &pool->mutex);
      continue;
    }
    jobs_seen = pool->jobs_posted;
    PoolJob *job = pool->job;
    void *job_argument = pool->argument;
    atomic_fetch_add(&pool->helpers_in_job, 1);
    pthread_mutex_unlock(&pool->mutex);
    job(job_argument, helper->index);
    if (atomic_fetch_sub(&pool->helpers_in_job, 1) == 1) pool_wake(pool);
    pthread_mutex_lock(&pool->mutex);
  }
  pthread_mutex_unlock(&pool->mutex);
  return NULL;
}

ThreadPool *outrider_pool_create(int32_t threads) {
  ThreadPool *pool = calloc(1, sizeof(ThreadPool) + (size_t)(threads - 1) * sizeof(Helper));
  if (!pool) return NULL;
  pthread_mutex_init(&pool->mutex, NULL);
  pthread_cond_init(&pool->job_posted, NULL);
  pthread_cond_init(&pool->counter_reached_zero, NULL);
  for (; pool->helper_count < threads - 1; pool->helper_count++) {
    Helper *helper = &pool->helpers[pool->helper_count];
    helper->pool = pool;
    helper->index = pool->helper_count + 1;
    if (pthread_create(&helper->handle, NULL, help, helper) != 0) {
      outrider_pool_free(pool);
      return NULL;
    }
  }
  return pool;
}

void outrider_pool_free(ThreadPool *pool) {
  pthread_mutex_lock(&pool->mutex);
  pool->is_closing = true;
  pthread_mutex_unlock(&pool->mutex);
  pthread_cond_broadcast(&pool->job_posted);
  for (int32_t i = 0; i < pool->helper_count; i++) pthread_join(pool->helpers[i].handle, NULL);
  pthread_cond_destroy(&pool->counter_reached_zero);
  pthread_cond_destroy(&pool->job_posted);
  pthread_mutex_destroy(&pool->mutex);
  free(pool);
}

int32_t pool_threads(const ThreadPool *pool) { return pool->helper_count + 1; }

void pool_run(ThreadPool *pool, PoolJob *job, void *argument) {
  pthread_mutex_lock(&pool->mutex);
  pool->job = job;
  pool->argument = argument;
  pool->jobs_posted++;
  pthread_mutex_unlock(&pool->mutex);
  pthread_cond_broadcast(&pool->job_posted);

  job(argument, 0);

  pthread_mutex_lock(&pool->mutex);
  pool->job = NULL;
  pthread_mutex_unlock(&pool->mutex);
  for (int spins = 0; atomic_load(&pool->helpers_in_job) > 0; spins++) {
    if (spins < SPINS_FOR_HELPERS)
      spin_hint();
    else
      pool_sleep_until_zero(pool, &pool->helpers_in_job);
  }
}

// A sleeper is counted before it reads the counter, and a waker reads that count after it has
// changed the counter. So one of the two always sees the other.
void pool_sleep_until_zero(ThreadPool *pool, const atomic_int *counter) {
  pthread_mutex_lock(&pool->mutex);
  atomic_fetch_add(&pool->sleepers, 1);
  while (atomic_load(counter) > 0) pthread_cond_wait(&pool->counter_reached_zero, &pool->mutex);
  atomic_fetch_sub(&pool->sleepers, 1);
  pthread_mutex_unlock(&pool->mutex);
}

void pool_wake(ThreadPool *pool) {
  if (atomic_load(&pool->sleepers) == 0) return;
  pthread_mutex_lock(&pool->mutex);
  pthread_mutex_unlock(&pool->mutex);
  pthread_cond_broadcast(&pool->counter_reached_zero);
}
