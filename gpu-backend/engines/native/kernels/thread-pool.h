// Threads that help the caller with one job at a time, and sleep between jobs.
#pragma once

#include <stdatomic.h>

#include "kernels.h"

// The caller is thread 0. A job must be able to finish on that thread alone, because a helper that
// wakes late joins it late, or not at all.
typedef void PoolJob(void *argument, int32_t thread);

int32_t pool_threads(const ThreadPool *pool);

// Returns once the caller has finished the job, and no helper is still inside it.
void pool_run(ThreadPool *pool, PoolJob *job, void *argument);

// Sleeps until `counter` is zero. Whoever makes it zero must then call pool_wake.
void pool_sleep_until_zero(ThreadPool *pool, const atomic_int *counter);
void pool_wake(ThreadPool *pool);
