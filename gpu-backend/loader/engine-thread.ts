/** Runs the engine and the sampler. A pass blocks this thread, and leaves the link's thread free. */
import type { ScheduledSequence, Verifier } from "../../core/scheduler/model.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { loadKernel } from "../built.ts";
import type { Sizing } from "../engines/engine.ts";
import type { MiddleInput } from "../modes/staged/middle.ts";
import { notify, serve } from "../threads/rpc.ts";
import { TreeVerifier } from "../verify/verifier.ts";
import { openEngine, type PreparedModel } from "./prepare-model.ts";
import { timePasses } from "./timed-engine.ts";

interface Options {
  model: PreparedModel;
  sizing: Sizing;
  /** Shared memory, in which the time spent in passes adds up. */
  busyMs: Float64Array;
}

const methods = await serve(async ({ model, sizing, busyMs }: Options) => {
  const { engine, device, notices, trial, middle, ...staged } = await openEngine(model, sizing);
  timePasses(engine, busyMs);
  const verifier: Verifier =
    staged.verifier ??
    new TreeVerifier(engine, new Sampler(loadKernel("sampler"), engine.limits.vocabSize));
  // Forks are not awaited, so a failed one is thrown at the next step on its cache, which would
  // otherwise run without its prefix and give wrong text.
  const unforked = new Map<number, unknown>();
  return {
    describe: () => ({ limits: engine.limits, device, notices, trial }),
    step(batch: ScheduledSequence[]) {
      for (const { cache } of batch) if (unforked.has(cache)) throw unforked.get(cache);
      return verifier.step(batch, notify);
    },
    fork(source: number, target: number, length: number) {
      try {
        if (unforked.has(source)) throw unforked.get(source);
        verifier.fork(source, target, length);
      } catch (error) {
        unforked.set(target, error);
      }
    },
    release(cache: number) {
      unforked.delete(cache);
      verifier.release(cache);
    },
    passMiddle: (parts: MiddleInput[]) => middle!.pass(parts),
    releaseMiddle: (cache: number) => middle!.release(cache),
    close: () => engine.close(),
  };
});

export type EngineThread = typeof methods;
