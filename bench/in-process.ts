/** Runs generations on a backend in this process, with no edge, for benchmarks that look inside one. */

import { OutriderError } from "../core/protocol/errors.ts";
import { type DownFrame, LEASE_MS } from "../core/protocol/frames.ts";
import type { Generation } from "../core/protocol/generation.ts";
import type { Verifier } from "../core/scheduler/model.ts";
import { profile } from "../core/scheduler/profile.ts";
import { systemClock as clock, every } from "../core/util/clock.ts";
import { loadKernel } from "../gpu-backend/built.ts";
import type { LoadedModel } from "../gpu-backend/loader/load-model.ts";
import {
  type CreateBackendOptions,
  createBackend,
  type ScheduledBackend,
} from "../gpu-backend/server/create-backend.ts";
import { Drafter } from "../wasm/drafter.ts";
import { Heap } from "../wasm/heap.ts";

export interface Run extends Partial<CreateBackendOptions> {
  maxRunning: number;
  onStart?(backend: ScheduledBackend): void;
  /** A frame's tag is its generation's index. */
  onFrame?(frame: DownFrame): void;
}

export async function runInProcess(
  model: LoadedModel,
  generations: Generation[],
  run: Run,
): Promise<void> {
  const { promise, resolve, reject } = Promise.withResolvers<void>();
  const drafter = new Drafter(new Heap(loadKernel("drafter")));
  const caches = new Set<number>();
  const verifier: Verifier = {
    step(batch, onInterim) {
      for (const { cache } of batch) caches.add(cache);
      return model.verifier.step(batch, onInterim);
    },
    fork(source, target, length) {
      caches.add(target);
      model.verifier.fork(source, target, length);
    },
    release: (cache) => model.verifier.release(cache),
  };
  const backend = createBackend({
    ...model,
    verifier,
    model: model.info,
    clock,
    maxWaiting: generations.length,
    cost: run.cost ?? (await profile(model, clock)),
    openDrafting: (subject) => drafter.open(subject),
    onStepError: reject,
    ...run,
  });
  run.onStart?.(backend);
  let left = generations.length;
  const connection = backend.attach((frame) => {
    run.onFrame?.(frame);
    if (frame.type === "error") reject(OutriderError.from(frame.failure));
    if (frame.type === "commit" && frame.commit.finish && --left === 0) resolve();
  });
  const renew = (): void =>
    connection.receive([
      { type: "renew", read: generations.map(({ maxTokens }, tag) => [tag, maxTokens!]) },
    ]);
  const stopRenewing = every(clock, LEASE_MS / 4, renew);
  for (const [tag, generation] of generations.entries())
    connection.receive([
      { type: "open", tag, tenant: "", generation, committed: [], edgeDrafts: false },
    ]);
  await promise.finally(() => {
    stopRenewing();
    backend.close();
  });
  // A backend keeps finished caches, and the next one on this model will use the same names.
  for (const cache of caches) verifier.release(cache);
}
