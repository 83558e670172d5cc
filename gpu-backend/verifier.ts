/**
 * Verifies trees by the match rule: sample at the root, descend while a child equals the sample, and
 * stop at the first miss. Every token is the target's own draw, so no draft can bias the output.
 */
import { sum } from "../core/average.ts";
import type { Scored, StepPart, Verdict, Verifier } from "../core/backend/model.ts";
import { childOf, type Hint, ROOT } from "../core/draft.ts";
import type { Sampling } from "../core/generation.ts";
import type { Sampler } from "../wasm/sampler.ts";
import type { BatchPart, Engine } from "./engine.ts";

export class TreeVerifier implements Verifier {
  readonly #engine: Engine;
  readonly #sampler: Sampler;

  constructor(engine: Engine, sampler: Sampler) {
    this.#engine = engine;
    this.#sampler = sampler;
  }

  async step(parts: StepPart[]): Promise<Verdict[]> {
    const batch = parts.map(toRows);
    const logits = await this.#engine.forward(batch);
    const { vocabSize } = this.#engine.limits;
    const verdicts = parts.map((part, i) => {
      const first = batch[i]!.firstLogitRow;
      return this.#judge(part, (row) =>
        logits[i]!.subarray((row - first) * vocabSize, (row - first + 1) * vocabSize),
      );
    });
    for (const [i, { cache, tokens }] of parts.entries()) {
      const path = verdicts[i]!.path.map((node) => tokens.length + node);
      this.#engine.keep(cache, [...tokens.keys(), ...path]);
    }
    return verdicts;
  }

  fork(source: number, target: number, length: number): void {
    this.#engine.fork(source, target, length);
  }

  release(cache: number): void {
    this.#engine.release(cache);
  }

  #judge(part: StepPart, logitsOf: (row: number) => Float32Array): Verdict {
    const { tokens, tree, draw, top } = part;
    const following = part.following.map((token, row) => this.#score(logitsOf(row), token, top));
    const verdict: Verdict = { path: [], sampled: [], following, hints: [] };
    if (!draw) return verdict;

    const history = [...draw.penalised];
    for (let node: number | undefined = ROOT; node !== undefined; ) {
      const logits = logitsOf(tokens.length + node);
      this.#sampler.logits.set(logits);
      adjust(this.#sampler.logits, draw.sampling, history);
      const token = this.#sampler.sample(draw.sampling, draw.position + verdict.sampled.length);
      if (token === undefined) return { path: [], sampled: [], following, hints: [] };

      if (part.hints > 0) verdict.hints.push(this.#likeliest(part.hints));
      verdict.sampled.push(this.#score(logits, token, top));
      history.push(token);
      node = childOf(tree, node, token);
      if (node !== undefined) verdict.path.push(node);
    }
    return verdict;
  }

  /** Their true probabilities would take a pass over the whole row, and draft no better. */
  #likeliest(count: number): Hint[] {
    const { logits } = this.#sampler;
    const tokens = this.#sampler.top(count);
    const weights = tokens.map((token) => Math.exp(logits[token]! - logits[tokens[0]!]!));
    return tokens.map((token, rank) => [token, weights[rank]! / sum(weights)]);
  }

  #score(logits: Float32Array, token: number, top: number | undefined): Scored {
    if (top === undefined) return { token, logprob: 0, top: [] };
    this.#sampler.logits.set(logits);
    const total = this.#sampler.logSumExp();
    return {
      token,
      logprob: logits[token]! - total,
      top: this.#sampler.top(top).map((other) => [other, logits[other]! - total]),
    };
  }
}

/** The known tokens form a chain, and the tree hangs from the last of them. */
function toRows({ cache, tokens, tree, following, draw }: StepPart): BatchPart {
  const chain = tokens.map((_, row) => row - 1);
  return {
    cache,
    tokens: tokens.concat(tree.tokens),
    parents: chain.concat(tree.parents.map((parent) => tokens.length + parent)),
    firstLogitRow: following.length > 0 ? 0 : tokens.length - Number(draw !== undefined),
  };
}

/** OpenAI's bias and penalties. `history` is the output so far, this step's tokens included. */
function adjust(logits: Float32Array, sampling: Sampling, history: readonly number[]): void {
  const { logitBias, presencePenalty, frequencyPenalty } = sampling;
  for (const [token, bias] of logitBias) logits[token]! += bias;
  if (presencePenalty === 0 && frequencyPenalty === 0) return;
  const counts = new Map<number, number>();
  for (const token of history) counts.set(token, (counts.get(token) ?? 0) + 1);
  for (const [token, count] of counts) logits[token]! -= presencePenalty + frequencyPenalty * count;
}
