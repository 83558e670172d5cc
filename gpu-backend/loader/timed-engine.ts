import type { Engine } from "../engines/engine.ts";

/** Makes an engine add the time of its passes to `busyMs[0]`, logits that are computed late included. */
export function timePasses(engine: Engine, busyMs: Float64Array): void {
  const stopwatch = (): (() => void) => {
    const startedAt = performance.now();
    return () => {
      busyMs[0]! += performance.now() - startedAt;
    };
  };
  const forward = engine.forward.bind(engine);
  engine.forward = (...args) => {
    const stop = stopwatch();
    return forward(...args).finally(stop);
  };

  const forwardLazily = engine.forwardLazily?.bind(engine);
  if (!forwardLazily) return;
  engine.forwardLazily = async (parts) => {
    const stop = stopwatch();
    const logits = await forwardLazily(parts).finally(stop);
    return logits.map((rowLogits) => (row) => {
      const stop = stopwatch();
      const values = rowLogits(row);
      stop();
      return values;
    });
  };
}
