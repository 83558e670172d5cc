/** Compares speculation with plain decoding, one stream at a time. */
import { sum } from "../../core/util/statistics.ts";
import type { CompletionParams } from "../../sdk/index.ts";
import type { Report } from "../report.ts";
import { interleave, MODES, type Rig, type Timed } from "./rig.ts";
import { standardError } from "./spread.ts";
import { isLooping } from "./workloads.ts";

export type Contender = (params: CompletionParams) => Promise<Timed>;

export function compare(
  rig: Rig,
  requests: CompletionParams[],
  modes: Exclude<keyof typeof MODES, "off">[],
): Promise<Report["rows"]> {
  const contenders = ["off" as const, ...modes].map((mode): [string, Contender] => [
    mode,
    (params) => rig.time(params, MODES[mode]),
  ]);
  return againstFirst(requests, Object.fromEntries(contenders));
}

/**
 * Compares each contender with the first, in one row each. A request is left out if any of its
 * answers loops.
 */
export async function againstFirst(
  requests: CompletionParams[],
  contenders: Record<string, Contender>,
): Promise<Report["rows"]> {
  const [base, ...modes] = Object.keys(contenders) as [string, ...string[]];
  const all = await interleave(requests, contenders);
  const loops = ({ text }: Timed): boolean => isLooping(text.split(/\s+/));
  const kept = all.filter((result) => !Object.values(result).some(loops));
  const each = (mode: string, figure: (timed: Timed) => number): number[] =>
    kept.map((result) => figure(result[mode]!));
  const total: (...args: Parameters<typeof each>) => number = (...args) => sum(each(...args));
  const decodeMs = (timed: Timed): number => timed.decodeMs;
  const speed = (mode: string): number =>
    (1000 * total(mode, ({ tokens }) => tokens - 1)) / total(mode, decodeMs);

  return modes.map((mode) => ({
    mode,
    base_tokens_per_s: speed(base),
    tokens_per_s: speed(mode),
    speedup: speed(mode) / speed(base),
    standard_error: standardError(each(base, decodeMs), each(mode, decodeMs)),
    with_prefill: total(base, ({ totalMs }) => totalMs) / total(mode, ({ totalMs }) => totalMs),
    tokens_per_step: total(mode, ({ tokens }) => tokens) / total(mode, (t) => t.speculation.steps),
    same_text: `${all.filter((result) => result[mode]!.text === result[base]!.text).length}/${all.length}`,
    looping: all.length - kept.length,
  }));
}
