/** Speculation against plain decoding, one stream at a time. */
import { sum } from "../../core/average.ts";
import type { CompletionParams } from "../../sdk/index.ts";
import type { Report } from "../report.ts";
import { interleave, MODES, type Rig, type Timed } from "./rig.ts";
import { isLooping } from "./workloads.ts";

type Mode = keyof typeof MODES;

/** One row for each of `modes`. Looping answers are left out. */
export async function compare(
  rig: Rig,
  requests: CompletionParams[],
  modes: Exclude<Mode, "off">[],
): Promise<Report["rows"]> {
  const contenders = Object.fromEntries(
    ["off" as const, ...modes].map((mode) => [
      mode,
      (params: CompletionParams) => rig.time(params, MODES[mode]),
    ]),
  );
  const all = await interleave(requests, contenders);
  const kept = all.filter(({ off }) => !isLooping(off!.text.split(/\s+/)));
  const total = (mode: Mode, figure: (timed: Timed) => number): number =>
    sum(kept.map((result) => figure(result[mode]!)));
  const speed = (mode: Mode): number =>
    (1000 * total(mode, ({ tokens }) => tokens - 1)) / total(mode, ({ decodeMs }) => decodeMs);

  return modes.map((mode) => ({
    mode,
    plain_tokens_per_s: speed("off"),
    tokens_per_s: speed(mode),
    speedup: speed(mode) / speed("off"),
    with_prefill: total("off", ({ totalMs }) => totalMs) / total(mode, ({ totalMs }) => totalMs),
    tokens_per_step: total(mode, ({ tokens }) => tokens) / total(mode, (t) => t.speculation.steps),
    same_text: `${all.filter((result) => result[mode]!.text === result.off!.text).length}/${all.length}`,
    looping: all.length - kept.length,
  }));
}
