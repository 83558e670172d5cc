/**
 * The step loop, with continuous batching. Its invariant: a cache holds a prefix of its sequence's
 * known tokens, and caches change hands only between steps. Sequences share passes, and nothing
 * else: each has its own length, tree and progress (EMS-SD, BASS).
 */
import type { Clock } from "../clock.ts";
import { OutriderError } from "../errors.ts";
import { Signal } from "../signal.ts";
import { KvLedger } from "./kv-ledger.ts";
import { type Candidates, firstNodes, NO_CANDIDATES } from "./merge-drafts.ts";
import type { CacheLimits, StepPart, Verifier } from "./model.ts";
import { prefillChunk } from "./prefill-chunk.ts";
import type { Sequence } from "./sequence.ts";
import type { Market } from "./speculator.ts";
import { EMPTY_STEP, type StepCost, type StepShape, withPart } from "./step-cost.ts";
import { chooseBudget } from "./token-budget.ts";
import { blockedUntil, holdUntil, waitingPays } from "./wait-or-step.ts";

export interface SchedulerOptions {
  verifier: Verifier;
  cost: StepCost;
  clock: Clock;
  kvTokens: number;
  cacheLimits: CacheLimits;
  maxRunning: number;
  /** Prompt tokens in a step. By default this follows the cost curve. */
  prefillChunk?: number;
  onStepError(error: unknown): void;
}

interface Entry {
  sequence: Sequence;
  tree: Candidates;
  part: StepPart;
}

const MAX_NODES_PER_STEP = 512;
/** Room that each running sequence keeps for growth, so that a newcomer is not preempted at once. */
const HEADROOM_TOKENS = 16;
/** A step that takes this long, and ten times its prediction, has hung. */
const STALL_MS = 5000;

export class Scheduler {
  /** Both are oldest first. */
  waiting: Sequence[] = [];
  running: Sequence[] = [];
  readonly #options: SchedulerOptions;
  readonly #ledger: KvLedger;
  readonly #changed = new Signal();
  #market: Market;
  #stallsAt = Number.POSITIVE_INFINITY;
  #isLooping = false;

  constructor(options: SchedulerOptions) {
    this.#options = options;
    this.#ledger = new KvLedger(options.verifier, options.kvTokens, options.cacheLimits);
    const budget = chooseBudget([{ cached: 0, chances: [], minNodes: 0 }], options.cost, 0);
    this.#market = { ...budget, waitingPays: false };
  }

  get isStalled(): boolean {
    return this.#options.clock.now() > this.#stallsAt;
  }

  add(sequence: Sequence): void {
    this.waiting.push(sequence);
    this.wake();
  }

  /** Call this when a sequence has changed in a way that may let it run, or has ended. */
  wake(): void {
    this.#changed.notify();
    if (!this.#isLooping) void this.#loop();
  }

  async #loop(): Promise<void> {
    this.#isLooping = true;
    await Promise.resolve(); // Frames that came together are all seen before the first step.
    while (this.#sweep()) {
      this.#preempt();
      const { decoding, wakeAt } = this.#chooseDecoding();
      const batch = this.#withPrefill(this.#withTrees(decoding));
      if (batch.length > 0) await this.#step(batch);
      else await this.#idleUntil(wakeAt);
    }
    this.#isLooping = false;
  }

  /** Clears away ended sequences, and says whether any others are left. */
  #sweep(): boolean {
    for (const sequence of [...this.running, ...this.waiting]) {
      if (!sequence.isEnded) continue;
      sequence.speculator.close();
      if (sequence.cache) this.#ledger.retire(sequence.cache);
    }
    this.running = this.running.filter((sequence) => !sequence.isEnded);
    this.waiting = this.waiting.filter((sequence) => !sequence.isEnded);
    return this.running.length + this.waiting.length > 0;
  }

  /** The youngest give up their caches until each of the rest can grow. They will recompute. */
  #preempt(): void {
    while (this.running.length > 1 && this.#ledger.available < this.running.length) {
      const youngest = this.running.pop()!;
      this.#ledger.retire(youngest.cache!);
      youngest.cache = undefined;
      this.waiting.unshift(youngest);
    }
  }

  #chooseDecoding(): { decoding: Sequence[]; wakeAt: number } {
    const now = this.#options.clock.now();
    const able = this.running.filter((sequence) => sequence.isDecoding && !sequence.isPaused);
    const ready = able.filter(({ speculator }) => blockedUntil(speculator) <= now);
    if (ready.length === 0) {
      return { decoding: [], wakeAt: Math.min(...able.map((one) => blockedUntil(one.speculator))) };
    }
    const hasPrefill = this.running.some((sequence) => !sequence.isDecoding) || this.#canAdmit();
    const speculators = ready.map((sequence) => sequence.speculator);
    const wakeAt = hasPrefill ? now : holdUntil(speculators, this.#market.tokensPerMs);
    if (wakeAt > now) return { decoding: [], wakeAt };
    if (Number.isFinite(wakeAt) && !hasPrefill) for (const one of speculators) one.stopWaiting();
    return { decoding: ready, wakeAt };
  }

  #withTrees(decoding: readonly Sequence[]): Entry[] {
    if (decoding.length === 0) return [];
    const offers = decoding.map((sequence) => sequence.speculator.candidates(decoding.length));
    const bids = decoding.map(({ known, generation }, i) => ({
      cached: known.length - 1,
      chances: offers[i]!.chances,
      minNodes: generation.speculation.minNodes,
    }));
    const spareTokens = this.#ledger.available - this.running.length;
    const room = Math.min(MAX_NODES_PER_STEP, this.#options.cacheLimits.nodes, spareTokens);
    const budget = chooseBudget(bids, this.#options.cost, Math.max(0, room));
    const speculators = decoding.map((sequence) => sequence.speculator);
    this.#market = { ...budget, waitingPays: waitingPays(speculators, budget.tokensPerMs) };
    return decoding.map((sequence, i) => {
      const tree = firstNodes(offers[i]!, budget.nodes[i]!);
      return { sequence, tree, part: sequence.part(1, tree) };
    });
  }

  /** Prompts are read oldest first, so that a later one can reuse what an earlier one shares. */
  #withPrefill(decoding: Entry[]): Entry[] {
    const { cost, prefillChunk: fixed } = this.#options;
    const batch = [...decoding];
    const reading = this.running.filter((sequence) => !sequence.isDecoding);
    const growth = shapeOf(decoding).rows;
    let room: number | undefined;
    while (room !== 0) {
      const sequence = reading.shift() ?? this.#admit(growth);
      if (!sequence) break;
      room ??= fixed ?? prefillChunk(shapeOf(decoding), sequence.cache!.tokens.length, cost);
      const part = sequence.part(room, NO_CANDIDATES);
      batch.push({ sequence, tree: NO_CANDIDATES, part });
      room -= part.tokens.length;
    }
    this.#ledger.makeRoom(growth);
    return batch;
  }

  #canAdmit(growth = 0): boolean {
    const next = this.waiting[0];
    if (!next || this.running.length >= this.#options.maxRunning) return false;
    const headroom = growth + HEADROOM_TOKENS * this.running.length;
    return this.#ledger.available >= next.known.length + headroom;
  }

  #admit(growth: number): Sequence | undefined {
    if (!this.#canAdmit(growth)) return undefined;
    const sequence = this.waiting.shift()!;
    const { generation, known, reusable } = sequence;
    sequence.admit(this.#ledger.acquire(generation.cacheScope, known, reusable));
    this.running.push(sequence);
    return sequence;
  }

  async #step(batch: readonly Entry[]): Promise<void> {
    const { verifier, cost, clock } = this.#options;
    const shape = shapeOf(batch);
    const started = clock.now();
    this.#stallsAt = started + Math.max(STALL_MS, 10 * cost.predictMs(shape));
    try {
      const verdicts = await verifier.step(batch.map((entry) => entry.part));
      const now = clock.now();
      cost.observe(shape, now - started);
      for (const [i, { sequence, part, tree }] of batch.entries()) {
        sequence.settle(part, tree, verdicts[i]!, this.#market, now);
      }
    } catch (error) {
      this.#abandon(batch, error);
    }
    this.#stallsAt = Number.POSITIVE_INFINITY;
  }

  /** After a failed step its caches are in doubt. The edge will open the sequences again. */
  #abandon(batch: readonly Entry[], error: unknown): void {
    this.#options.onStepError(error);
    for (const { sequence } of batch) {
      this.#ledger.drop(sequence.cache!);
      sequence.cache = undefined;
      sequence.fail(new OutriderError("sequence_lost", "A backend failed to run the model."));
    }
  }

  #idleUntil(time: number): Promise<void> {
    const { clock } = this.#options;
    return this.#changed.wait(
      Number.isFinite(time) ? { clock, ms: time - clock.now() } : undefined,
    );
  }
}

function shapeOf(batch: readonly Entry[]): StepShape {
  return batch.reduce((shape, { sequence, part: { tokens, tree, following } }) => {
    const logitRows = (following.length > 0 ? tokens.length : 1) + tree.tokens.length;
    return withPart(
      shape,
      sequence.cache!.tokens.length,
      tokens.length + tree.tokens.length,
      logitRows,
    );
  }, EMPTY_STEP);
}
