/**
 * A model that costs time and no computation. Its words are numbers. It recites a script, or else
 * makes its own text: most words follow from the one before, so they can be drafted, and the rest
 * depend on the whole context, so a wrong cache shows.
 */

import { findChild, ROOT } from "../../core/protocol/draft.ts";
import { MAX_TOKEN } from "../../core/protocol/generation.ts";
import {
  type OnInterimOutput,
  type ScheduledSequence,
  type Tokenizing,
  UNLIMITED,
  type Verifier,
  type VerifyResult,
  type Vocabulary,
} from "../../core/scheduler/model.ts";
import {
  EMPTY_STEP,
  type StepShape,
  withSequence,
} from "../../core/scheduler/policies/step-cost.ts";
import { type Clock, sleep } from "../../core/util/clock.ts";
import { hashString } from "../../core/util/hash.ts";
import { SlotPool } from "../../gpu-backend/engines/onnx/slot-pool.ts";
import type { LoadedModel } from "../../gpu-backend/loader/load-model.ts";
import type { TraceRow } from "../replay/trace.ts";

export interface SimulatedOptions {
  clock: Clock;
  stepMs(rows: number, shape: StepShape): number;
  script?: Script;
  kvTokens?: number;
  /** How many words it uses. The fewer, the sooner an answer repeats itself. */
  words?: number;
  /** For a staged mode. */
  createVerifier?(options: SimulatedOptions): SimulatedVerifier;
}

const VOCAB_SIZE = MAX_TOKEN + 1;
const DEFAULT_KV_TOKENS = 2 ** 20;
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

/** Recorded answers, each found by its prompt and seed. */
export class Script {
  readonly #rows: Map<string, TraceRow>;

  constructor(rows: readonly TraceRow[]) {
    this.#rows = new Map(rows.map((row) => [`${hashAll(row.prompt)} ${row.seed}`, row]));
  }

  rowFor(prompt: readonly number[], seed: number): TraceRow | undefined {
    return this.rowAt(hashAll(prompt), seed);
  }

  rowAt(promptHash: number, seed: number): TraceRow | undefined {
    return this.#rows.get(`${promptHash} ${seed}`);
  }
}

const hashNext = (hash: number | undefined, token: number): number =>
  hashString(`${hash} ${token}`);
const hashAll = (tokens: readonly number[]): number =>
  tokens.reduce<number | undefined>(hashNext, undefined)!;

/** A cache holds the hash of each of its prefixes. */
export class SimulatedVerifier implements Verifier {
  readonly caches = new Map<number, number[]>();
  readonly #options: SimulatedOptions;
  /** Throws, as an engine would, if the caches hold more than the budget. */
  readonly #slots: SlotPool;

  constructor(options: SimulatedOptions) {
    this.#options = options;
    this.#slots = new SlotPool(options.kvTokens ?? DEFAULT_KV_TOKENS);
  }

  async step(batch: ScheduledSequence[], _?: OnInterimOutput): Promise<VerifyResult[]> {
    const { results, ms } = this.pass(batch);
    await sleep(this.#options.clock, ms);
    return results;
  }

  /** A step's results, and the time that it should take. */
  protected pass(batch: ScheduledSequence[]): { results: VerifyResult[]; ms: number } {
    const { stepMs } = this.#options;
    const shape = batch.reduce((all, { cache, tokens, tree }) => {
      const nodes = tree.tokens.length;
      return withSequence(
        all,
        this.caches.get(cache)?.length ?? 0,
        tokens.length + nodes,
        1 + nodes,
      );
    }, EMPTY_STEP);
    const results = batch.map((sequence) => this.#verifyTree(sequence));
    return { results, ms: stepMs(shape.rows, shape) };
  }

  /** The rest of a decoding sequence's recorded answer. */
  protected upcoming({ cache, draw }: ScheduledSequence): number[] {
    const promptHash = this.caches.get(cache)!.at(-draw!.position)!;
    return this.#options
      .script!.rowAt(promptHash, draw!.sampling.seed)!
      .output.slice(draw!.position);
  }

  fork(source: number, target: number, length: number): void {
    this.caches.set(target, this.caches.get(source)!.slice(0, length));
    this.#slots.fork(source, target, length);
  }

  release(cache: number): void {
    this.caches.delete(cache);
    this.#slots.release(cache);
  }

  #verifyTree({ cache: id, tokens, tree, draw, hints }: ScheduledSequence): VerifyResult {
    const { words = 24, script } = this.#options;
    const cache = this.caches.get(id) ?? [];
    const keep = (token: number): void => {
      this.#slots.extend(id);
      cache.push(hashNext(cache.at(-1), token));
    };
    this.caches.set(id, cache);
    tokens.forEach(keep);

    const result: VerifyResult = { path: [], sampled: [], following: [], hints: [] };
    const row = draw && script?.rowAt(cache.at(-1 - draw.position)!, draw.sampling.seed);
    for (let [node, last] = [ROOT, tokens.at(-1)!]; draw; ) {
      const at = draw.position + result.path.length;
      const chance = hashString(`${cache.at(-1)} ${draw.sampling.seed} ${at}`);
      last = row?.output[at] ?? (chance % SURPRISE_PERIOD === 0 ? chance >>> 8 : last + 1) % words;
      if (row && hints > 0) result.hints.push(row.hints[at] ?? []);
      result.sampled.push({ token: last, logprob: 0, top: [] });
      const child = findChild(tree, node, last);
      if (child === undefined) break;
      node = child;
      result.path.push(node);
      keep(last);
    }
    return result;
  }
}

export function simulatedModel(
  options: SimulatedOptions,
): LoadedModel & { verifier: SimulatedVerifier } {
  const { kvTokens = DEFAULT_KV_TOKENS } = options;
  return {
    info: { id: "simulated", fingerprint: "simulated", contextLength: kvTokens },
    verifier: options.createVerifier?.(options) ?? new SimulatedVerifier(options),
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
