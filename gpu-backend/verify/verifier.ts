import { errorMessage } from "../../core/protocol/errors.ts";
import type { ScheduledSequence, Verifier, VerifyResult } from "../../core/scheduler/model.ts";
import type { Sampler } from "../../wasm/sampler.ts";
import { type RowLogits, verifyTree, viewRows } from "../../wasm/verify-tree.ts";
import type { Engine, EngineInput } from "../engines/engine.ts";
import { createAcceptanceRule } from "./acceptance-rules.ts";

/** Runs a step on an engine: one forward pass, then each tree is verified and its accepted path cached. */
export class TreeVerifier implements Verifier {
  readonly #engine: Engine;
  readonly #sampler: Sampler;

  constructor(engine: Engine, sampler: Sampler) {
    this.#engine = engine;
    this.#sampler = sampler;
  }

  async step(batch: ScheduledSequence[]): Promise<VerifyResult[]> {
    const engine = this.#engine;
    const inputs = batch.map(toEngineInput);
    return engine.forwardLazily
      ? this.#verifyAndKeep(batch, await engine.forwardLazily(inputs))
      : this.verifyPass(batch, await engine.forward(inputs));
  }

  fork(source: number, target: number, length: number): void {
    this.#engine.fork(source, target, length);
  }

  release(cache: number): void {
    this.#engine.release(cache);
  }

  /** Verifies the batch against the logits of the engine's last pass, and caches what is accepted. */
  protected verifyPass(batch: ScheduledSequence[], logits: Float32Array[]): VerifyResult[] {
    const { vocabSize } = this.#engine.limits;
    return this.#verifyAndKeep(
      batch,
      batch.map((sequence, i) => viewRows(logits[i]!, vocabSize, firstLogitRow(sequence))),
    );
  }

  /** Verifies one sequence's tree by its acceptance rule. It changes no cache. */
  protected verify(sequence: ScheduledSequence, logits: RowLogits): VerifyResult {
    return verifyTree(this.#sampler, sequence, logits, createAcceptanceRule(sequence.acceptance));
  }

  #verifyAndKeep(batch: ScheduledSequence[], logits: RowLogits[]): VerifyResult[] {
    const results = batch.map((sequence, i): VerifyResult => {
      try {
        return this.verify(sequence, logits[i]!);
      } catch (error) {
        // A sequence that cannot be verified fails alone.
        return { path: [], sampled: [], following: [], hints: [], error: errorMessage(error) };
      }
    });
    for (const [i, { cache, tokens }] of batch.entries()) {
      const path = results[i]!.path.map((node) => tokens.length + node);
      this.#engine.keep(cache, [...tokens.keys(), ...path]);
    }
    this.#addHeadDrafts(batch, results);
    return results;
  }

  #addHeadDrafts(batch: ScheduledSequence[], results: VerifyResult[]): void {
    const asked = batch.flatMap(({ cache, head }, i) => {
      const last = results[i]!.sampled.at(-1);
      if (!head || !last) return [];
      return [{ result: results[i]!, input: { ...head, cache, token: last.token } }];
    });
    if (asked.length === 0) return;
    try {
      const drafts = this.#engine.draft?.(asked.map(({ input }) => input));
      for (const [i, { result }] of asked.entries()) result.head = drafts?.[i];
    } catch {
      // Drafts change only the speed, so the step stands without them.
    }
  }
}

/** Lays a sequence out as rows: its tokens form a chain, and its tree continues from the last. */
export function toEngineInput(sequence: ScheduledSequence): EngineInput {
  const { cache, tokens, tree } = sequence;
  const chain = tokens.map((_, row) => row - 1);
  return {
    cache,
    tokens: tokens.concat(tree.tokens),
    parents: chain.concat(tree.parents.map((parent) => tokens.length + parent)),
    firstLogitRow: firstLogitRow(sequence),
    draftRows: tree.tokens.length,
  };
}

/** Scoring a prompt needs the logits of every row, and sampling those from the last token on. */
function firstLogitRow({ tokens, following, draw }: ScheduledSequence): number {
  return following.length > 0 ? 0 : tokens.length - Number(draw !== undefined);
}
