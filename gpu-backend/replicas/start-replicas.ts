import { BackendReplicas } from "../../core/datastore/backend-replicas.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { systemClock } from "../../core/util/clock.ts";
import type { Log } from "../../core/util/log.ts";
import { Sorter } from "./sorter.ts";
import { SuffixIndex } from "./suffix-index.ts";

export interface RunningReplicas {
  replicas: BackendReplicas;
  stop(): Promise<void>;
}

/** Gives a backend's replicas their indexes, and the thread that sorts for them. */
export function startReplicas(
  kernel: WebAssembly.Module,
  budgetMb: number,
  log: Log,
): RunningReplicas {
  const sorter = new Sorter(kernel);
  const replicas = new BackendReplicas({
    budgetBytes: budgetMb * 2 ** 20,
    clock: systemClock,
    createIndex: (maxPartLength) => new SuffixIndex(kernel, sorter.sort, maxPartLength),
    onError: (error) => log("warn", "replica_failed", { problem: errorMessage(error) }),
  });
  return { replicas, stop: () => sorter.close() };
}
