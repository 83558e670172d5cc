/**
 * Divides the memory budget between tokens and sequences. With full attention only tokens cost
 * memory. A recurrent state, a sliding window or a separate pool costs a fixed amount for each cache
 * too, and a state costs that again for each token that it can roll back. Every size is measured on
 * a context that llama.cpp lays out without allocating, so no architecture needs a formula.
 */
import { chooseContextLength, MIN_CONTEXT, type Sizing } from "../engine.ts";
import {
  batchesEqualLengths,
  CELL_BLOCK,
  countIds,
  countPaddingCells,
  countPools,
  countUbatchRows,
  type Layout,
  MAX_IDS,
  roundUpCells,
  sharesWindows,
} from "./layout.ts";
import { hasState } from "./strategy.ts";

export interface MemoryRequest extends Pick<Layout, "facts" | "strategy" | "hasHead"> {
  sizing: Sizing;
  budgetBytes: number;
  /** Set to force the depth, and to 0 if the architecture cannot roll its state back. */
  rollbackDepth: number | undefined;
  /** Returns the bytes of every cache and state in a layout. */
  measure(layout: Layout): number;
}

export interface MemoryPlan {
  layout: Layout;
  kvTokens: number;
  contextLength: number;
}

/** Caches for reusable prefixes, beyond those of running sequences. */
const IDLE_CACHES = 32;
export const MAX_RUNNING = (MAX_IDS - IDLE_CACHES) / 2;
/** The fixed costs of caches may take this share of the budget. */
const FIXED_SHARE = 0.5;
/** Rollback depths. The first is used if every cache still fits, and a later one if `USEFUL_CACHES` do. */
const DEPTHS = [8, 4, 2, 1];
/** A running sequence, a checkpoint of its prompt, and one more. */
const USEFUL_CACHES = 3;
/** With fewer windows than this, full-length caches that any number of sequences share serve better. */
const USEFUL_WINDOWS = 8;
/** A separate pool's fixed cost is taken to be this many tokens. */
const USEFUL_CONTEXT = 8192;
const MAX_CELLS = 2 ** 30;

export function fitMemory(request: MemoryRequest): MemoryPlan {
  const { facts, sizing } = request;
  if (sizing.maxRunning > MAX_RUNNING)
    throw new Error(`With a GGUF model, --max-running can be ${MAX_RUNNING} at most.`);
  const longest = chooseContextLength(sizing, facts.trainedContext, Number.POSITIVE_INFINITY);
  const layout = new LayoutSearch(request, longest).choose();

  const poolTokens = layout.cells - countPaddingCells(layout);
  return {
    layout,
    kvTokens: poolTokens * countPools(layout),
    contextLength: chooseContextLength(sizing, facts.trainedContext, poolTokens),
  };
}

class LayoutSearch {
  readonly #request: MemoryRequest;
  /** The longest context that could be used. */
  readonly #longest: number;
  readonly #mostCaches: number;
  readonly #fewestCaches: number;
  readonly #measured = new Map<string, number>();

  constructor(request: MemoryRequest, longest: number) {
    const { strategy, sizing } = request;
    const idle = { any: IDLE_CACHES, checkpoint: 2 * sizing.maxRunning + 2, none: 0 };
    this.#request = request;
    this.#longest = longest;
    this.#fewestCaches = strategy.reuse === "none" ? 1 : 2;
    this.#mostCaches =
      strategy.pools === "single"
        ? 1
        : sizing.maxRunning + Math.min(IDLE_CACHES, idle[strategy.reuse]);
  }

  choose(): Layout {
    const { sizing, budgetBytes } = this.#request;
    const [preferred, ...shallower] = this.#listDepths();
    const needed = sizing.contextSize ?? Math.min(MIN_CONTEXT, this.#longest);
    for (const depth of [preferred!, ...shallower]) {
      const fits = (caches: number): boolean => this.#fits(this.#lay(caches, depth, needed));
      const caches = findLargest(this.#fewestCaches, this.#chooseCaches(depth), fits);
      if (caches) return this.#addCaches(this.#addCells(this.#lay(caches, depth, needed)));
    }
    const smallest = this.#lay(this.#fewestCaches, shallower.at(-1) ?? preferred!, needed);
    const neededMb = Math.ceil(this.#measure(smallest) / 2 ** 20);
    throw new Error(
      sizing.contextSize === undefined
        ? `This model needs --kv-cache-mb ${neededMb} at least.`
        : `--context-size ${needed} needs ${neededMb} MB, and the KV cache has ${Math.floor(budgetBytes / 2 ** 20)}. Raise --kv-cache-mb, or lower --context-size.`,
    );
  }

  /** The depth to prefer, and then those to try if the context does not fit with it. */
  #listDepths(): number[] {
    const { facts, strategy, rollbackDepth } = this.#request;
    if (strategy.branching === "none") return [0];
    if (!batchesEqualLengths(this.#request)) return [Number.POSITIVE_INFINITY];
    if (!hasState(facts)) return [DEPTHS[0]!];
    if (rollbackDepth !== undefined) return [rollbackDepth];
    const preferred = DEPTHS.find((depth, i) => {
      const enough = i === 0 ? this.#mostCaches : Math.min(USEFUL_CACHES, this.#mostCaches);
      return this.#countAffordableCaches(depth) >= enough;
    });
    return [...DEPTHS.filter((depth) => depth <= (preferred ?? 1)), 0];
  }

  #chooseCaches(depth: number): number {
    const affordable = this.#countAffordableCaches(depth);
    const isWindowed = sharesWindows(this.#lay(1, depth, 1));
    if (isWindowed && affordable < Math.min(USEFUL_WINDOWS, this.#request.sizing.maxRunning + 1))
      return this.#mostCaches;
    return Math.max(this.#fewestCaches, affordable);
  }

  /** How many caches' fixed costs fit in their share of the budget. */
  #countAffordableCaches(depth: number): number {
    const { facts, strategy, sizing, budgetBytes } = this.#request;
    const most = this.#lay(this.#mostCaches, depth, 1);
    if (most.caches === 1 || !(batchesEqualLengths(most) || sharesWindows(most)))
      return most.caches;

    // llama.cpp caps the cells of windows at the pool's, so the pool must be long enough for both.
    const few = this.#lay(Math.min(most.caches, USEFUL_WINDOWS + 1), depth, 1);
    const tokens =
      strategy.pools === "unified"
        ? facts.window * countIds(few) + countUbatchRows(few)
        : (sizing.contextSize ?? Math.min(USEFUL_CONTEXT, this.#longest));
    const large = this.#lay(few.caches, depth, tokens);
    const small = { ...large, caches: 1, running: 1 };
    const idBytes =
      (this.#measure(large) - this.#measure(small)) / (countIds(large) - countIds(small));
    const fits = (caches: number): boolean =>
      idBytes * countIds({ ...most, caches }) <= FIXED_SHARE * budgetBytes;
    return findLargest(1, most.caches, fits) ?? 0;
  }

  /** Adds as many cells as fit and can be used. Bytes are nearly linear in cells, so it takes few tries. */
  #addCells(smallest: Layout): Layout {
    const { caches, running, depth, strategy } = smallest;
    // A running sequence's checkpoint may be counted apart from it.
    const sequences = running * (strategy.reuse === "checkpoint" ? 2 : 1);
    const tokens = this.#longest * (strategy.pools === "unified" ? sequences : 1);
    const mostCells = this.#lay(caches, depth, Math.min(tokens, MAX_CELLS / caches)).cells;
    let [fitting, limit] = [smallest, mostCells];
    let cells = Math.min(limit, 16 * smallest.cells);
    while (cells > fitting.cells) {
      const tried = { ...smallest, cells };
      const cellBytes = (this.#measure(tried) - this.#measure(fitting)) / (cells - fitting.cells);
      if (this.#fits(tried)) fitting = tried;
      else limit = cells - CELL_BLOCK;
      const spareBytes = this.#request.budgetBytes - this.#measure(fitting);
      const blocks = cellBytes > 0 ? Math.floor(spareBytes / cellBytes / CELL_BLOCK) : limit;
      cells = Math.min(limit, fitting.cells + CELL_BLOCK * blocks);
    }
    return fitting;
  }

  /** Spends the rest of the budget on more caches, once more cells would be of no use. */
  #addCaches(layout: Layout): Layout {
    const tokens = layout.cells - countPaddingCells(layout);
    const lay = (caches: number): Layout => this.#lay(caches, layout.depth, tokens);
    const fits = (caches: number): boolean => this.#fits(lay(caches));
    if (layout.caches === this.#mostCaches || !fits(layout.caches + 1)) return layout;
    return lay(findLargest(layout.caches + 1, this.#mostCaches, fits)!);
  }

  /** A layout whose pools each hold `tokens`. If caches are short, a third are kept for prefixes. */
  #lay(caches: number, depth: number, tokens: number): Layout {
    const { facts, strategy, hasHead, sizing } = this.#request;
    const idle = strategy.reuse === "none" ? 0 : Math.ceil(caches / 3);
    const running = caches === this.#mostCaches ? caches : Math.max(1, caches - idle);
    const sizes = { caches, depth, running: Math.min(sizing.maxRunning, running) };
    const layout = { ...sizes, facts, strategy, hasHead: hasHead && depth > 0 };
    return { ...layout, cells: roundUpCells(tokens + countPaddingCells(layout)) };
  }

  #fits(layout: Layout): boolean {
    return this.#measure(layout) <= this.#request.budgetBytes;
  }

  #measure(layout: Layout): number {
    const key = [layout.cells, layout.caches, layout.depth].join();
    if (!this.#measured.has(key)) this.#measured.set(key, this.#request.measure(layout));
    return this.#measured.get(key)!;
  }
}

/** The largest number in a range that fits, given that all smaller ones do too. */
function findLargest(low: number, high: number, fits: (n: number) => boolean): number | undefined {
  if (fits(high)) return high;
  if (low >= high || !fits(low)) return undefined;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (fits(middle)) low = middle;
    else high = middle;
  }
  return low;
}
