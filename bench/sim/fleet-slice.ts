/** A slice of a large fleet: some backends with their share of Dispatchers, and the real routing. */
import { BackendRing } from "../../core/dispatch/backend-ring.ts";
import { JobRouter } from "../../core/dispatch/job-router.ts";
import type { Connect } from "../../core/link/transport.ts";
import { sum } from "../../core/util/statistics.ts";
import { countDispatcherCalls } from "./object-calls.ts";
import { AUTO, type PhaseResult, type Scenario, simulate } from "./scenario.ts";
import { streaming, type World } from "./world.ts";

export interface SliceResult extends PhaseResult {
  /** What each Dispatcher received in each second: calls, and messages from backends. */
  received: number[][];
  /** The part of `ms` for which every stream was busy. */
  steadyMs: number;
}

/** Enough for a Dispatcher's homes and their neighbours, as in a pool of any size. */
export const SLICE_BACKENDS = 12;
const ANSWERS_PER_STREAM = 4;

export async function simulateSlice(
  world: World,
  streams: number,
  dispatchers: number,
): Promise<SliceResult> {
  const received: number[][] = [];
  let [startedAt, lastOpenAt] = [0, 0];
  const count = (seconds: number[], now: number, requests: number): void => {
    const second = Math.floor((now - startedAt) / 1000);
    seconds[second] = (seconds[second] ?? 0) + requests;
  };
  const fleet: Scenario["fleet"] = {
    backends: SLICE_BACKENDS,
    wrapConnect(connect, clock): Connect {
      const seconds: number[] = [];
      received.push(seconds);
      return (url, listener) =>
        connect(url, {
          ...listener,
          onFrames(frames) {
            count(seconds, clock.now(), 1);
            listener.onFrames(frames);
          },
        });
    },
    createRouter(pool) {
      const { clock } = pool;
      const others = Array.from({ length: dispatchers - 1 }, () => pool.newDispatcher());
      const all = [pool.dispatcher, ...others];
      const ring = new BackendRing([...pool.backends.keys()].map((url) => ({ url })));
      const router = new JobRouter(clock);
      startedAt = clock.now();
      // Each answer is a conversation of its own.
      return (generation) => {
        const key = generation.cacheScope;
        const request = { requestId: key, generations: [generation], cacheKey: key };
        const routed = router.route(request, ring, dispatchers)[0]!;
        const { shard } = routed.route;
        lastOpenAt = clock.now();
        count(received[shard]!, lastOpenAt, countDispatcherCalls(generation.maxTokens!));
        return { ...routed, dispatcher: all[shard]! };
      };
    },
  };
  const total = SLICE_BACKENDS * streams;
  const phase = streaming(world.mixed, total, ANSWERS_PER_STREAM * total, world.linkDelayMs);
  const [result] = await simulate({ ...world, speculation: AUTO, fleet }, [phase]);
  return { ...result!, received, steadyMs: lastOpenAt - startedAt };
}

/** Requests a second, over the whole seconds in which every stream was busy, except the first. */
export function summarizeLoad({ received, steadyMs }: SliceResult): { mean: number; peak: number } {
  const last = Math.max(2, Math.floor(steadyMs / 1000));
  const seconds = received.flatMap((one) =>
    Array.from({ length: last - 1 }, (_, i) => one[i + 1] ?? 0),
  );
  return { mean: sum(seconds) / seconds.length, peak: Math.max(...seconds) };
}
