/** One step on an engine: a pass over every part's tree, a verdict on each, and the paths kept. */

import { errorMessage } from "../../core/protocol/errors.ts";
import type { ScheduledSequence, Verifier, VerifyResult } from "../../core/scheduler/model.ts";
import type { Sampler } from "../../wasm/sampler.ts";
import { type LogitsOf, rowsOf, verifyTree } from "../../wasm/verify-tree.ts";
import type { BatchPart, Engine } from "../engines/engine.ts";

export class TreeVerifier implements Verifier {
  readonly #engine: Engine;
  readonly #sampler: Sampler;

  constructor(engine: Engine, sampler: Sampler) {
    this.#engine = engine;
    this.#sampler = sampler;
  }

  async step(parts: ScheduledSequence[]): Promise<VerifyResult[]> {
    const engine = this.#engine;
    const batch = parts.map(toRows);
    return engine.forwardLazily
      ? this.#accept(parts, await engine.forwardLazily(batch))
      : this.settle(parts, await engine.forward(batch));
  }

  /** Judges the engine's last pass, and keeps what is accepted. */
  settle(parts: ScheduledSequence[], logits: Float32Array[]): VerifyResult[] {
    const { vocabSize } = this.#engine.limits;
    return this.#accept(
      parts,
      parts.map((part, i) => rowsOf(logits[i]!, vocabSize, firstLogitRowOf(part))),
    );
  }

  fork(source: number, target: number, length: number): void {
    this.#engine.fork(source, target, length);
  }

  release(cache: number): void {
    this.#engine.release(cache);
  }

  #accept(parts: ScheduledSequence[], logits: LogitsOf[]): VerifyResult[] {
    const verdicts = parts.map((part, i) => this.#verify(part, logits[i]!));
    for (const [i, { cache, tokens }] of parts.entries()) {
      const path = verdicts[i]!.path.map((node) => tokens.length + node);
      this.#engine.keep(cache, [...tokens.keys(), ...path]);
    }
    return verdicts;
  }

  /** A part that cannot be verified fails alone. */
  #verify(part: ScheduledSequence, logitsOf: LogitsOf): VerifyResult {
    try {
      return verifyTree(this.#sampler, part, logitsOf);
    } catch (error) {
      return { path: [], sampled: [], following: [], hints: [], error: errorMessage(error) };
    }
  }
}

/** The known tokens form a chain, and the tree hangs from the last of them. */
export function toRows(part: ScheduledSequence): BatchPart {
  const { cache, tokens, tree } = part;
  const chain = tokens.map((_, row) => row - 1);
  return {
    cache,
    tokens: tokens.concat(tree.tokens),
    parents: chain.concat(tree.parents.map((parent) => tokens.length + parent)),
    firstLogitRow: firstLogitRowOf(part),
  };
}

function firstLogitRowOf({ tokens, following, draw }: ScheduledSequence): number {
  return following.length > 0 ? 0 : tokens.length - Number(draw !== undefined);
}
