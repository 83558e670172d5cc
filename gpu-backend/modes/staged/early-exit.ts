import type { StagedResult, StagedSequence } from "../../../core/modes/staged/staged-step.ts";
import type { Forecast } from "../../../core/protocol/draft.ts";
import type { OnInterimOutput } from "../../../core/scheduler/model.ts";
import type { Sampler } from "../../../wasm/sampler.ts";
import type { RowLogits } from "../../../wasm/verify-tree.ts";
import type { Exits, OnnxEngine } from "../../engines/onnx/onnx-engine.ts";
import { splitBySequence } from "../../engines/onnx/stage.ts";
import { TreeVerifier, toEngineInput } from "../../verify/verifier.ts";
import type { ExitLogits } from "./exit-logits.ts";

/**
 * Forecasts each step's tokens at the early exits of its forward pass, so that a remote drafter can
 * start on the next draft (Venkatesha and others). An exit verifies the tree with the same noise as
 * the last layer will, so at any temperature its forecast is right when its logits are.
 */
export class EarlyExitVerifier extends TreeVerifier {
  readonly #engine: OnnxEngine;
  readonly #exitLogits: ExitLogits;

  constructor(engine: OnnxEngine, sampler: Sampler, exitLogits: ExitLogits) {
    super(engine, sampler);
    this.#engine = engine;
    this.#exitLogits = exitLogits;
  }

  override async step(
    batch: StagedSequence[],
    onInterim?: OnInterimOutput,
  ): Promise<StagedResult[]> {
    const sent = batch.map(() => new Set<string>());
    const isWanted = (index: number): boolean => (batch[index]!.maxDraftTokens ?? 0) > 0;
    const onLogits: Exits["onLogits"] = (inputs, logits) => {
      const forecasts = splitBySequence(inputs, logits, this.#exitLogits.length).flatMap(
        (own, index) => {
          const rows = this.#exitLogits.expandRows(own, inputs[index]!.firstLogitRow);
          const forecast = isWanted(index) && this.#forecast(batch[index]!, rows);
          return forecast && !sent[index]!.has(String(forecast.tokens))
            ? [{ index, forecast }]
            : [];
        },
      );
      forecasts.sort((a, b) => b.forecast.score - a.forecast.score);
      for (const { index, forecast } of forecasts) {
        sent[index]!.add(String(forecast.tokens));
        onInterim?.(index, { type: "forecast", ...forecast });
      }
    };
    const logits = await this.#engine.forward(batch.map(toEngineInput), { isWanted, onLogits });
    return this.verifyPass(batch, logits).map((result, index) => ({
      ...result,
      staged: { forecasts: sent[index]!.size },
    }));
  }

  /** The forecast's score is the exit's highest probability at the last position. */
  #forecast(sequence: StagedSequence, logits: RowLogits): Forecast | undefined {
    const { sampled } = this.verify({ ...sequence, top: 1, hints: 0 }, logits);
    if (sampled.length === 0) return undefined;
    const score = Math.min(1, Math.exp(sampled.at(-1)!.top[0]![1])) || 0;
    return { at: sequence.draw!.position, tokens: sampled.map(({ token }) => token), score };
  }
}
