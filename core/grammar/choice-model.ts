/**
 * Predicts which of a few allowed tokens the model will sample. A grammar forces text and not
 * tokens: where `"name` must come, `"`, `"n` and `"name` are all allowed. So this is a softmax over
 * the allowed tokens, with weights that go on learning from what a tenant's answers commit.
 */
import type { Vocabulary } from "../protocol/tokens.ts";
import { softmax } from "../util/statistics.ts";
import { listAllowed, type TokenMask } from "./grammar.ts";

/** A prediction, with what is needed to learn from the token that then comes. */
export interface Choice {
  tokens: number[];
  probabilities: number[];
  features: number[][];
  maskHash: number;
}

/** With more allowed tokens than this, as inside a string, the grammar says nothing useful. */
const MAX_CHOICES = 128;
const LEARNING_RATE = 0.03;
const MAX_ORDER = 3;
const COUNT_SLOTS = 2 ** 14;
const MAX_COUNT = 255;
const NGRAM_SLOTS = 2 ** 18;
const INDEXED_TOKENS = 30_000;

/** The starting weight of each feature, in the order in which `predict` lists them. */
const FIRST_WEIGHTS = {
  /** No other allowed token starts with this one. */
  isLongest: 1.5,
  logLength: 0.5,
  /** It is in the prompt or the answer: at all, after the same token, and after the same two. */
  unigram: 1,
  bigram: 1.5,
  trigram: 1,
  /** How often the tenant's answers have chosen it under the same mask. */
  logCount: 1,
  /** The probability that other drafters give it. */
  drafted: 2,
};

/** What is learnt for one tenant. It reflects their text, so tenants do not share it. */
export class ChoicePriors {
  readonly weights = Object.values(FIRST_WEIGHTS);
  /** By the hash of a mask and a token. A collision only costs a little accuracy. */
  readonly counts = new Uint8Array(COUNT_SLOTS);
}

/** The predictions for one sequence. */
export class ChoiceModel {
  readonly #priors: ChoicePriors;
  readonly #vocabulary: Vocabulary;
  /** Whether each hashed n-gram has occurred. */
  readonly #ngrams = new Uint8Array(NGRAM_SLOTS);
  /** The last tokens of the text, the latest first. */
  #recent: number[] = [];

  constructor(priors: ChoicePriors, vocabulary: Vocabulary, text: readonly number[]) {
    this.#priors = priors;
    this.#vocabulary = vocabulary;
    // Tools come at the start of a prompt, and the values for their arguments near its end.
    this.append(text.slice(0, INDEXED_TOKENS / 2));
    this.append(text.slice(INDEXED_TOKENS / 2).slice(-INDEXED_TOKENS / 2));
  }

  append(tokens: readonly number[]): void {
    for (const token of tokens) {
      for (const slot of hashNgrams(token, this.#recent)) this.#ngrams[slot] = 1;
      this.#recent = [token, ...this.#recent.slice(0, MAX_ORDER - 2)];
    }
  }

  /** Predicts the token after the text and then `path`. `drafted` has other drafters' probabilities. */
  predict(
    mask: TokenMask,
    path: readonly number[],
    drafted: (token: number) => number,
  ): Choice | undefined {
    const tokens = listAllowed(mask, MAX_CHOICES);
    if (!tokens) return undefined;
    const { weights, counts } = this.#priors;
    const maskHash = tokens.reduce(mix, 0);
    const recent = [...path.slice(1 - MAX_ORDER).reverse(), ...this.#recent];
    const pieces = tokens.map((token) => this.#vocabulary.bytesOf(token));
    const features = tokens.map((token, i) => [
      Number(!pieces.some((other) => isProperPrefix(pieces[i]!, other))),
      Math.log(pieces[i]!.length || 1),
      ...hashNgrams(token, recent).map((slot) => this.#ngrams[slot]!),
      Math.log1p(2 * counts[mix(maskHash, token) % COUNT_SLOTS]!),
      drafted(token),
    ]);
    const scores = features.map((row) => row.reduce((sum, x, i) => sum + x * weights[i]!, 0));
    return { tokens, probabilities: softmax(scores), features, maskHash };
  }

  /** Takes one step of gradient ascent on the likelihood of the token that came. */
  learn({ tokens, probabilities, features, maskHash }: Choice, chosen: number): void {
    const { weights, counts } = this.#priors;
    for (const [i, token] of tokens.entries()) {
      const error = Number(token === chosen) - probabilities[i]!;
      for (const [k, x] of features[i]!.entries()) weights[k]! += LEARNING_RATE * error * x;
    }
    const slot = mix(maskHash, chosen) % COUNT_SLOTS;
    // Halving keeps the ratios, and lets old habits fade.
    if (counts[slot] === MAX_COUNT) counts.set(counts.map((count) => count >> 1));
    counts[slot]!++;
  }
}

/** The slots of the n-grams that end in `token`, shortest first. `recent` has the latest first. */
function hashNgrams(token: number, recent: readonly number[]): number[] {
  const slots: number[] = [];
  for (let hash = mix(0, token); slots.length < MAX_ORDER; ) {
    slots.push(hash % NGRAM_SLOTS);
    hash = mix(hash, recent[slots.length - 1] ?? 0);
  }
  return slots;
}

function mix(hash: number, value: number): number {
  const product = Math.imul(hash ^ (value + 1), 0x9e3779b1);
  return (product ^ (product >>> 15)) >>> 1;
}

function isProperPrefix(prefix: Uint8Array, bytes: Uint8Array): boolean {
  if (prefix.length >= bytes.length) return false;
  for (let i = 0; i < prefix.length; i++) if (prefix[i] !== bytes[i]) return false;
  return true;
}
