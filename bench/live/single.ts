/** Measures one stream's speedup, the overhead of serving it, and the backend's memory. */

import { GREEDY } from "../../core/protocol/generation.ts";
import { sum } from "../../core/util/statistics.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { openEngine, prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import { withThreads } from "../../local/default-threads.ts";
import { Sampler } from "../../wasm/sampler.ts";
import type { Report } from "../report.ts";
import { compare } from "./compare.ts";
import { type BenchFlags, interleave, MODES, type Rig, repeat, startRig } from "./rig.ts";
import { COPIES, openEnded } from "./workloads.ts";

const MB = 2 ** 20;
const PLAIN_TOKENS = 32;

export async function* single(flags: BenchFlags): AsyncGenerator<Report> {
  await using rig = await startRig(flags);
  const loaded = await measureMemory(rig, "once loaded");
  await compare(rig, COPIES.slice(0, 1), ["on", "edge_only"]); // Warms up.

  const prose = repeat(4 * flags.rounds, (index) => [openEnded(index, 64)]);
  const copies = await compare(
    rig,
    repeat(flags.rounds, () => COPIES),
    ["on", "edge_only"],
  );
  const rows = [
    ...copies.map((row) => ({ text: "copy", ...row })),
    ...(await compare(rig, prose, ["on"])).map((row) => ({ text: "open-ended", ...row })),
  ];
  yield { title: "One stream, against speculation off", rows };
  yield { title: "Backend memory", rows: [loaded, await measureMemory(rig, "after serving")] };
  yield { title: "Plain decoding, against the bare engine", rows: [await overhead(rig, flags)] };
}

async function measureMemory(rig: Rig, when: string): Promise<Report["rows"][number]> {
  const status = await rig.status();
  return { when, weights_mb: status.weight_bytes / MB, resident_mb: status.resident_bytes / MB };
}

/** Compares serving with a bare loop of forward pass and sampling on this thread. */
async function overhead(rig: Rig, flags: BenchFlags): Promise<Report["rows"][number]> {
  const { engine } = await openEngine(await prepareModel(flags, () => {}), withThreads(flags));
  const sampler = new Sampler(loadKernel("sampler"), engine.limits.vocabSize);
  const bare = async (token: number): Promise<number> => {
    const arrivals: number[] = [];
    for (let tokens = [token]; arrivals.length < PLAIN_TOKENS; arrivals.push(performance.now())) {
      const [logits] = await engine.forward([
        { cache: 0, tokens, parents: [-1], firstLogitRow: 0 },
      ]);
      engine.keep(0, [0]);
      sampler.logits.set(logits!);
      tokens = [sampler.sample(GREEDY, arrivals.length)!];
    }
    engine.release(0);
    return arrivals.at(-1)! - arrivals[0]!;
  };
  const served = async (token: number): Promise<number> => {
    const params = { prompt: [token], temperature: 0, max_tokens: PLAIN_TOKENS, ignore_eos: true };
    return (await rig.time(params, MODES.off)).decodeMs;
  };

  await bare(0);
  const results = await interleave(
    repeat(8 * flags.rounds, (index) => [32 + index]),
    { bare, served },
  );
  const stepMs = (name: "bare" | "served"): number =>
    sum(results.map((result) => result[name])) / results.length / (PLAIN_TOKENS - 1);
  return {
    bare_step_ms: stepMs("bare"),
    served_step_ms: stepMs("served"),
    ratio: stepMs("bare") / stepMs("served"),
  };
}
