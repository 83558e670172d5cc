/**
 * A model that costs time and no computation. Its words are numbers. Most follow from the word
 * before, so they can be drafted; the rest depend on the whole context, so a wrong cache shows.
 */
import {
  type StepPart,
  type Tokenizing,
  UNLIMITED,
  type Verdict,
  type Verifier,
  type Vocabulary,
} from "../../core/backend/model.ts";
import { type Clock, sleep } from "../../core/clock.ts";
import { childOf, ROOT } from "../../core/draft.ts";
import { hashOf } from "../../core/hash.ts";
import type { LoadedModel } from "../../gpu-backend/load-model.ts";

export interface SimulatedOptions {
  clock: Clock;
  stepMs(rows: number): number;
  kvTokens?: number;
  /** How many words it uses. The fewer, the sooner an answer repeats itself. */
  words?: number;
}

const VOCAB_SIZE = 50_000;
const SURPRISE_PERIOD = 5;

const vocabulary: Vocabulary = {
  size: VOCAB_SIZE,
  bytesOf: (token) => new TextEncoder().encode(` ${token}`),
  isSpecial: () => false,
  endsText: () => false,
};

const encode = (text: string): number[] => (text.match(/\d+/g) ?? []).map(Number);
const tokenizer: Tokenizing = {
  encodeTexts: async (texts) => texts.map(encode),
  encodePrompt: async (input) => ("tokens" in input ? input.tokens : encode(JSON.stringify(input))),
};

/** A cache holds the hash of each of its prefixes. */
export class SimulatedVerifier implements Verifier {
  readonly caches = new Map<number, number[]>();
  readonly #options: SimulatedOptions;

  constructor(options: SimulatedOptions) {
    this.#options = options;
  }

  async step(parts: StepPart[]): Promise<Verdict[]> {
    const { clock, stepMs, kvTokens = Number.POSITIVE_INFINITY } = this.#options;
    const verdicts = parts.map((part) => this.#judge(part));
    const held = [...this.caches.values()].reduce((size, cache) => size + cache.length, 0);
    if (held > kvTokens) throw new Error(`The caches hold ${held} tokens, of ${kvTokens}.`);
    await sleep(
      clock,
      stepMs(parts.reduce((n, p) => n + p.tokens.length + p.tree.tokens.length, 0)),
    );
    return verdicts;
  }

  fork(source: number, target: number, length: number): void {
    this.caches.set(target, this.caches.get(source)!.slice(0, length));
  }

  release(cache: number): void {
    this.caches.delete(cache);
  }

  #judge({ cache: id, tokens, tree, draw }: StepPart): Verdict {
    const { words = 24 } = this.#options;
    const cache = this.caches.get(id) ?? [];
    const keep = (token: number): number => cache.push(hashOf(`${cache.at(-1)} ${token}`));
    this.caches.set(id, cache);
    tokens.forEach(keep);

    const verdict: Verdict = { path: [], sampled: [], following: [], hints: [] };
    for (let [node, last] = [ROOT, tokens.at(-1)!]; draw; ) {
      const chance = hashOf(
        `${cache.at(-1)} ${draw.sampling.seed} ${draw.position + verdict.path.length}`,
      );
      last = (chance % SURPRISE_PERIOD === 0 ? chance >>> 8 : last + 1) % words;
      verdict.sampled.push({ token: last, logprob: 0, top: [] });
      const child = childOf(tree, node, last);
      if (child === undefined) break;
      node = child;
      verdict.path.push(node);
      keep(last);
    }
    return verdict;
  }
}

export function simulatedModel(
  options: SimulatedOptions,
): LoadedModel & { verifier: SimulatedVerifier } {
  const { kvTokens = 2 ** 20 } = options;
  return {
    info: { id: "simulated", fingerprint: "simulated", contextLength: kvTokens },
    verifier: new SimulatedVerifier(options),
    kvTokens,
    vocabulary,
    tokenizer,
    cacheLimits: UNLIMITED,
    weightBytes: 0,
    runtime: { engine: "simulated", device: "none", notices: [] },
    crashed: new Promise(() => {}),
    close: async () => {},
  };
}
