import { availableParallelism } from "node:os";

/** A step is bound by memory bandwidth, which a few cores already use up. */
const MOST_THREADS = 8;

export function defaultThreads(backends: number): number {
  return Math.max(1, Math.min(MOST_THREADS, Math.floor(availableParallelism() / backends)));
}

/** For one backend. */
export function withThreads<T extends { threads?: number }>(flags: T): T & { threads: number } {
  return { ...flags, threads: flags.threads ?? defaultThreads(1) };
}
