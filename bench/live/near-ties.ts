/** Measures how often rounding makes batched tree verification differ from plain decoding. */
import { sum } from "../../core/util/statistics.ts";
import type { Report } from "../report.ts";
import { type BenchFlags, MODES, repeat, startRig } from "./rig.ts";
import { openEnded } from "./workloads.ts";

const FORCED = { min_nodes: 4, max_nodes: 4 };

export async function* nearTies(flags: BenchFlags): AsyncGenerator<Report> {
  await using rig = await startRig(flags);
  const isSame: boolean[] = [];
  const tokens: number[] = [];
  for (let round = 0; round < flags.rounds; round++) {
    const requests = repeat(32, (i) => [
      { ...openEnded(32 * round + i, 48), temperature: i % 2 ? 0.8 : 0 },
    ]);
    const off = await Promise.all(requests.map((params) => rig.time(params, MODES.off)));
    const on = await Promise.all(requests.map((params) => rig.time(params, FORCED)));
    isSame.push(...on.map(({ text }, i) => text === off[i]!.text));
    tokens.push(...off.map((one) => one.tokens));
  }
  const row = { answers: isSame.length, tokens: sum(tokens), identical: sum(isSame.map(Number)) };
  yield { title: `Answers of ${rig.model}, with 4-node trees and with none`, rows: [row] };
}
