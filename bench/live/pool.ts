/** Benchmarks of concurrent streams, slow links and long prompts. */
import { median, sum } from "../../core/util/statistics.ts";
import type { SpeculationParams } from "../../sdk/index.ts";
import type { Report } from "../report.ts";
import { compare } from "./compare.ts";
import {
  type BenchFlags,
  interleave,
  MODES,
  type Rig,
  repeat,
  startRig,
  type Timed,
} from "./rig.ts";
import { standardError } from "./spread.ts";
import { COPIES, isLooping, openEnded } from "./workloads.ts";

const ANSWER_TOKENS = 48;
const LONG_PROMPT_TOKENS = 900;

/** Throughput over whole requests, prefill included. */
export async function* load(flags: BenchFlags): AsyncGenerator<Report> {
  await using rig = await startRig(flags);
  const burst =
    (mode: SpeculationParams) =>
    async ([streams, round]: [number, number]) =>
      Promise.all(
        repeat(streams, (i) => [rig.time(openEnded(round * streams + i, ANSWER_TOKENS), mode)]),
      );
  await burst(MODES.on)([8, 0]); // Warms up.

  // Every round has every batch size, so that drift does not bias comparisons between sizes. Single
  // streams are run more often.
  const sizes = [1, 4, 8, 16, 32];
  const bursts = repeat(2 * flags.rounds, (round) =>
    [1, 1, ...sizes].map((streams, i): [number, number] => [streams, 3 * round + Math.min(i, 2)]),
  );
  const results = await interleave(bursts, { off: burst(MODES.off), on: burst(MODES.on) });
  const listAnswers = (streams: number, mode: "off" | "on"): Timed[][] =>
    results.map((result) => result[mode]).filter((answers) => answers.length === streams);
  const listTimes = (streams: number, mode: "off" | "on"): number[] =>
    listAnswers(streams, mode).map((all) => Math.max(...all.map((one) => one.totalMs)));
  const throughput = (streams: number, mode: "off" | "on"): number =>
    (1000 * ANSWER_TOKENS * listAnswers(streams, mode).flat().length) /
    sum(listTimes(streams, mode));
  const rows = sizes.map((streams) => {
    const [off, on] = [listAnswers(streams, "off").flat(), listAnswers(streams, "on").flat()];
    return {
      streams,
      plain_tokens_per_s: throughput(streams, "off"),
      over_one_stream: throughput(streams, "off") / throughput(1, "off"),
      speedup: throughput(streams, "on") / throughput(streams, "off"),
      standard_error: standardError(listTimes(streams, "off"), listTimes(streams, "on")),
      drafted: sum(on.map(({ speculation }) => speculation.drafted)),
      accepted: sum(on.map(({ speculation }) => speculation.accepted)),
      same_text: `${on.filter(({ text }, i) => text === off[i]!.text).length}/${on.length}`,
      looping: off.filter(({ text }) => isLooping(text.split(/\s+/))).length,
    };
  });
  yield { title: "Open-ended streams at once", rows };
}

export async function* delay(flags: BenchFlags): AsyncGenerator<Report> {
  await using near = await startRig(flags);
  const rows: Report["rows"] = [];
  for (const linkDelayMs of [0, 20, 80, 200]) {
    await using rig = await startRig({
      ...flags,
      linkDelayMs,
      backend: [near.backends[0]!.url.replace("http", flags.link ?? "http")],
    });
    await rig.time(COPIES[0]!, MODES.on); // Warms up.
    const prose = repeat(4 * flags.rounds, (index) => [openEnded(index, ANSWER_TOKENS)]);
    for (const [text, requests, modes] of [
      ["open-ended", prose, ["on"]],
      ["copy", COPIES, ["on", "edge_only"]],
    ] as const) {
      const found = await compare(rig, requests, [...modes]);
      rows.push(...found.map((row) => ({ round_trip_ms: linkDelayMs, text, ...row })));
    }
  }
  yield { title: "One stream over a slow link, against speculation off on that link", rows };
}

export async function* prefill(flags: BenchFlags): AsyncGenerator<Report> {
  await using chunked = await startRig(flags);
  await using whole = await startRig({ ...flags, prefillChunk: 2 * LONG_PROMPT_TOKENS });
  const results = await interleave(
    repeat(2 * flags.rounds, (round) => [round]),
    {
      chunked: (round) => interrupt(chunked, round),
      whole: (round) => interrupt(whole, round),
    },
  );
  const rows = (["chunked", "whole"] as const).map((name) => ({
    prefill: name,
    worst_gap_ms: median(results.map((result) => result[name].gapMs)),
    prompt_ms: median(results.map((result) => result[name].promptMs)),
  }));
  yield { title: `A stream while a ${LONG_PROMPT_TOKENS}-token prompt is read (medians)`, rows };
}

async function interrupt(rig: Rig, round: number): Promise<{ gapMs: number; promptMs: number }> {
  const prompt = repeat(LONG_PROMPT_TOKENS, (i) => [32 + (i % 200)]);
  let long: Promise<Timed> | undefined;
  const { worstGapMs } = await rig.time(openEnded(round, 80), MODES.off, (step) => {
    if (step === 4) long = rig.time({ prompt, max_tokens: 1 }, MODES.off);
  });
  return { gapMs: worstGapMs, promptMs: (await long!).totalMs };
}
