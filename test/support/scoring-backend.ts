/** A simulated model that also gives log-probabilities, so that huge requests take no computing. */
import { SimulatedVerifier, simulatedModel } from "../../bench/sim/simulated-model.ts";
import { systemClock } from "../../core/util/clock.ts";
import { startBackend } from "../../gpu-backend/server/start-backend.ts";
import { range } from "./random.ts";

/** The log-probability that the model gives the token at a position of the prompt. */
export const logprobAt = (position) => -(position + 0.5) / 1024;

export class ScoringVerifier extends SimulatedVerifier {
  pass(batch) {
    const starts = batch.map(({ cache }) => this.caches.get(cache)?.length ?? 0);
    const { results, ms } = super.pass(batch);
    for (const [i, { following, top }] of batch.entries()) {
      if (top === undefined) continue;
      const score = (token, logprob) => ({
        token,
        logprob,
        top: range(top).map((rank) => [1000 + rank, -Math.PI - rank]),
      });
      results[i].following = following.map((one, row) =>
        score(one, logprobAt(starts[i] + row + 1)),
      );
      results[i].sampled = results[i].sampled.map(({ token }) => score(token, -Math.E));
    }
    return { results, ms };
  }
}

export const createVerifier = (options) => new ScoringVerifier(options);

/** Serves the model from this process, on a real link. `change` may replace batch of the model. */
export async function scoringBackend({ stepMs = 0, change = (model) => model } = {}) {
  const logs = [];
  let steps = 0;
  const timeStep = () => {
    steps++;
    return stepMs;
  };
  const model = simulatedModel({ clock: systemClock, stepMs: timeStep, createVerifier });
  const { url, stop } = await startBackend(change(model), {
    host: "127.0.0.1",
    port: 0,
    maxRunning: 160,
    maxWaiting: 512,
    log: (_, event, fields) => logs.push({ event, ...fields }),
  });
  return { url, logs, steps: () => steps, stop: () => stop(0) };
}
