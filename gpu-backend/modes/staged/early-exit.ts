/**
 * Forecasts each verdict at the exits of its pass (Venkatesha and others). An exit judges the tree
 * with the same noise as the last layer will, so at any temperature it is right when its logits are.
 */

import type { Forecast } from "../../../core/protocol/draft.ts";
import type { OnForecast, ScheduledSequence, VerifyResult } from "../../../core/scheduler/model.ts";
import type { Sampler } from "../../../wasm/sampler.ts";
import { type LogitsOf, verifyTree } from "../../../wasm/verify-tree.ts";
import type { Exits, OnnxEngine } from "../../engines/onnx/onnx-engine.ts";
import { byPart } from "../../engines/onnx/stage.ts";
import { TreeVerifier, toRows } from "../../verify/verifier.ts";
import type { ExitLogits } from "./exit-logits.ts";

export class EarlyExitVerifier extends TreeVerifier {
  readonly #engine: OnnxEngine;
  readonly #sampler: Sampler;
  readonly #exitLogits: ExitLogits;

  constructor(engine: OnnxEngine, sampler: Sampler, exitLogits: ExitLogits) {
    super(engine, sampler);
    this.#engine = engine;
    this.#sampler = sampler;
    this.#exitLogits = exitLogits;
  }

  override async step(
    parts: ScheduledSequence[],
    onForecast?: OnForecast,
  ): Promise<VerifyResult[]> {
    const sent = parts.map(() => new Set<string>());
    const isWanted = (part: number): boolean => (parts[part]!.mayGuess ?? 0) > 0;
    const onLogits: Exits["onLogits"] = (batch, logits) => {
      const forecasts = byPart(batch, logits, this.#exitLogits.length).flatMap((own, part) => {
        const logitsOf = this.#exitLogits.rowsOf(own, batch[part]!.firstLogitRow);
        const forecast = isWanted(part) && this.#forecast(parts[part]!, logitsOf);
        return forecast && !sent[part]!.has(String(forecast.tokens)) ? [{ part, forecast }] : [];
      });
      for (const { part, forecast } of forecasts.sort(
        (a, b) => b.forecast.score - a.forecast.score,
      )) {
        sent[part]!.add(String(forecast.tokens));
        onForecast?.(part, forecast);
      }
    };
    const logits = await this.#engine.forward(parts.map(toRows), { isWanted, onLogits });
    return this.settle(parts, logits).map((verdict, part) => ({
      ...verdict,
      staged: { forecasts: sent[part]!.size },
    }));
  }

  /** Its score is the exit's largest probability where it stops. */
  #forecast(part: ScheduledSequence, logitsOf: LogitsOf): Forecast | undefined {
    const { sampled } = verifyTree(this.#sampler, { ...part, top: 1, hints: 0 }, logitsOf);
    if (sampled.length === 0) return undefined;
    const score = Math.min(1, Math.exp(sampled.at(-1)!.top[0]![1])) || 0;
    return { at: part.draw!.position, tokens: sampled.map(({ token }) => token), score };
  }
}
