/**
 * The trial at start-up. The engine decodes one text in a batch, with rejected drafts and from a
 * reused prefix, and each must give the logits of a single plain sequence. The text is long enough
 * to leave the sliding window and to make sparse attention choose. This catches a kind of memory that
 * the engine mishandles, and a GPU kernel that ignores the attention mask.
 */
import { errorMessage } from "../../../core/protocol/errors.ts";
import { median } from "../../../core/util/statistics.ts";
import type { Engine, EngineInput, TrialCheck } from "../engine.ts";
import type { Context } from "./ffi/context.ts";
import type { ModelFacts } from "./ffi/model.ts";

export interface Reference {
  promptLength: number;
  /** The prompt, and then the tokens that are decoded one at a time. */
  tokens: number[];
  /** The logits after each token that follows the prompt. */
  logits: Float32Array[];
  /** How far those logits move when the same tokens follow a different text. */
  scale: number;
}

/**
 * A check passes if its distance from the reference is below this share of `scale`. Quantised
 * kernels round differently in different batches, so the logits cannot be required to be equal. On
 * quantised SmolLM2, rounding gave gaps of up to 0.11, and a kept draft gave 0.33 or more.
 */
const MAX_GAP = 0.25;
/** The rows that each check compares. */
const ROWS = 4;
export const STEPS = 4 * ROWS;
const MIN_PROMPT = 24;
const MAX_PROMPT = 8192 + MIN_PROMPT;
const CHUNK = 512;
/** The rejected tokens in each draft, where the memory allows that many. */
const REJECTED = 3;
/** Room in the context for the steps, their drafts and the neighbouring sequence. */
const SPARE_TOKENS = 64;
const [MAIN, OTHER] = [0, 1];

export function choosePromptLength(facts: ModelFacts, contextLength: number): number {
  const reach = Math.max(facts.window, 2 * facts.sparseTokens) + MIN_PROMPT;
  return Math.min(reach, MAX_PROMPT, contextLength - SPARE_TOKENS);
}

export function countReferenceTokens(promptLength: number): number {
  return promptLength + STEPS + ROWS;
}

/** Decodes the trial's text as the only sequence of a fresh context. */
export function runReference(context: Context, promptLength: number): Reference {
  const tokens = createText(promptLength + STEPS, context.vocabSize, 1);
  let position = 0;
  const decode = (chunk: number[], wantsLogits: boolean): Float32Array =>
    context.decode(chunk.map((token) => ({ token, position: position++, ids: [0], wantsLogits })));
  const step = (token: number): Float32Array => decode([token], true).slice();

  while (position < promptLength)
    decode(tokens.slice(position, Math.min(promptLength, position + context.batchRows)), false);
  const logits = tokens.slice(promptLength).map(step);
  const again = tokens.slice(promptLength, promptLength + ROWS).toReversed();
  const moved = again.map((token, i) => measureDistance(step(token), logits[ROWS - 1 - i]!));
  return { promptLength, tokens, logits, scale: median(moved) };
}

export interface CheckResult extends TrialCheck {
  /** What the engine threw, if the check failed in that way. */
  error?: string;
}

/** Runs the checks that the engine's limits call for, up to the first that fails. */
export async function runTrial(engine: Engine, reference: Reference): Promise<CheckResult[]> {
  const { branching, reuse } = engine.limits.cacheLimits;
  const trial = new Trial(engine, reference);
  const checks: CheckResult[] = [];
  for (const name of ["batching", "drafts", "reuse"] as const) {
    if ((name === "drafts" && branching === "none") || (name === "reuse" && reuse === "none"))
      continue;
    const outcome = await trial[name]().then(
      (distances) => ({ gap: computeGap(distances, reference.scale) }),
      (error) => ({ gap: Number.POSITIVE_INFINITY, error: errorMessage(error) }),
    );
    const passed = outcome.gap < MAX_GAP;
    checks.push({ name, ...outcome, passed });
    if (!passed) break;
  }
  engine.release(MAIN);
  engine.release(OTHER);
  return checks;
}

/** One row that is not numbers fails a check, although the median would pass over it. */
function computeGap(distances: readonly number[], scale: number): number {
  if (!distances.every(Number.isFinite)) return Number.POSITIVE_INFINITY;
  const typical = median(distances);
  return typical === 0 ? 0 : typical / scale;
}

/** Each check continues the main cache, and returns the distances of its rows from the reference. */
class Trial {
  readonly #engine: Engine;
  readonly #reference: Reference;
  /** Tokens that are not the reference's, for the neighbouring sequence and for wrong drafts. */
  readonly #noise: number[];
  #hasNeighbour: boolean;
  #length = 0;

  constructor(engine: Engine, reference: Reference) {
    this.#engine = engine;
    this.#reference = reference;
    this.#noise = createText(SPARE_TOKENS, engine.limits.vocabSize, 2);
    this.#hasNeighbour = engine.limits.cacheLimits.caches > 1;
  }

  async batching(): Promise<number[]> {
    const { promptLength, tokens } = this.#reference;
    // Three chunks or more, so that the neighbour's cells lie among the prompt's.
    const chunk = Math.ceil(promptLength / Math.max(3, Math.ceil(promptLength / CHUNK)));
    while (this.#length < promptLength) {
      const next = tokens.slice(this.#length, Math.min(promptLength, this.#length + chunk));
      await this.#pass(createChain(MAIN, next, next.length, 0), [...next.keys()]);
    }
    return this.#repeat(() => this.#plainStep(MAIN));
  }

  /** Each step follows a rollback. In a tree, the accepted node also has a rejected sibling. */
  async drafts(): Promise<number[]> {
    const { branching, depth = REJECTED } = this.#engine.limits.cacheLimits;
    const step = async (): Promise<number> => {
      const [root, next] = this.#reference.tokens.slice(this.#length);
      const wrong = this.#takeNoise(Math.min(depth, REJECTED));
      const part = createChain(MAIN, [root!, ...wrong], 0, wrong.length);
      if (branching !== "tree") return this.#compare(await this.#pass(part, [0]));
      const tokens = [...part.tokens, next!];
      const tree = { ...part, tokens, parents: [...part.parents, 0], draftRows: tokens.length - 1 };
      return this.#compare(await this.#pass(tree, [0, tokens.length - 1]));
    };
    await step();
    return this.#repeat(step);
  }

  /** The copy must neither see what its source does next, nor need the source to live on. */
  async reuse(): Promise<number[]> {
    const engine = this.#engine;
    const extendSource = async (): Promise<void> => {
      await engine.forward([createChain(MAIN, this.#takeNoise(ROWS), ROWS, 0)]);
      engine.keep(MAIN, [...new Array(ROWS).keys()]);
    };
    this.#hasNeighbour = false;
    engine.release(OTHER);
    if (engine.limits.cacheLimits.reuse !== "checkpoint") await extendSource();
    engine.fork(MAIN, OTHER, this.#length);
    await extendSource();
    const first = await this.#plainStep(OTHER);
    engine.release(MAIN);
    // Only two steps are compared, because a recurrent state soon forgets an error.
    return [(first + (await this.#plainStep(OTHER))) / 2];
  }

  async #repeat(step: () => Promise<number>): Promise<number[]> {
    const distances: number[] = [];
    while (distances.length < ROWS) distances.push(await step());
    return distances;
  }

  async #plainStep(cache: number): Promise<number> {
    const part = createChain(cache, [this.#reference.tokens[this.#length]!], 0, 0);
    return this.#compare(await this.#pass(part, [0]));
  }

  /** Runs a part beside the neighbour, keeps `path`, and returns the logits of the path's end. */
  async #pass(part: EngineInput, path: number[]): Promise<Float32Array> {
    const engine = this.#engine;
    const neighbour = this.#hasNeighbour ? [createChain(OTHER, this.#takeNoise(1), 0, 0)] : [];
    const logits = (await engine.forward([...neighbour, part])).at(-1)!;
    const start = (path.at(-1)! - part.firstLogitRow) * engine.limits.vocabSize;
    const last = logits.slice(start, start + engine.limits.vocabSize);
    if (this.#hasNeighbour) engine.keep(OTHER, [0]);
    engine.keep(part.cache, path);
    this.#length += path.length;
    return last;
  }

  #compare(logits: Float32Array): number {
    const { logits: expected, promptLength } = this.#reference;
    return measureDistance(logits, expected[this.#length - promptLength - 1]!);
  }

  #takeNoise(count: number): number[] {
    this.#noise.push(...this.#noise.splice(0, count));
    return this.#noise.slice(-count);
  }
}

function createChain(
  cache: number,
  tokens: number[],
  firstLogitRow: number,
  draftRows: number,
): EngineInput {
  return { cache, tokens, parents: tokens.map((_, row) => row - 1), firstLogitRow, draftRows };
}

/** Pseudo-random tokens from the first half of the vocabulary, where the common ones are. */
function createText(length: number, vocabSize: number, seed: number): number[] {
  let state = seed;
  return Array.from({ length }, () => {
    state = (state * 48271) % (2 ** 31 - 1);
    return state % Math.ceil(vocabSize / 2);
  });
}

/**
 * The standard deviation of the difference between two rows of logits, since a constant difference
 * changes no probability. Suppressed tokens are left out, and NaN is infinitely far from anything.
 */
function measureDistance(actual: Float32Array, expected: Float32Array): number {
  let [count, total, squares] = [0, 0, 0];
  for (let i = 0; i < actual.length; i++) {
    if (actual[i] === Number.NEGATIVE_INFINITY) continue;
    const difference = actual[i]! - expected[i]!;
    count++;
    total += difference;
    squares += difference ** 2;
  }
  const variance = squares / count - (total / count) ** 2;
  return Number.isNaN(variance) ? Number.POSITIVE_INFINITY : Math.sqrt(Math.max(0, variance));
}
