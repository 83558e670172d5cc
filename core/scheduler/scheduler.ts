/**
 * The step loop, with continuous batching. Its invariant: a cache holds a prefix of its sequence's
 * known tokens. Sequences share passes, and nothing else: each has its own length, tree and progress
 * (EMS-SD, BASS). Every choice here is the controller's. Where it throws, the step is a plain one.
 */

import { OutriderError } from "../protocol/errors.ts";
import { FaultLog } from "../speculation/fault-log.ts";
import { type Candidates, NO_CANDIDATES } from "../speculation/merge-drafts.ts";
import type { Clock } from "../util/clock.ts";
import { Notifier } from "../util/notifier.ts";
import { KvCacheManager } from "./kv-cache-manager.ts";
import type { CacheLimits, ScheduledSequence, Verifier, VerifyResult } from "./model.ts";
import { Controller, type DecodeCandidate } from "./policies/controller.ts";
import type { Batch } from "./policies/form-batch.ts";
import { POLICIES, type Policies } from "./policies/policies.ts";
import { EMPTY_STEP, type StepCost, type StepShape, withPart } from "./policies/step-cost.ts";
import { RequestQueues } from "./request-queues.ts";
import type { Sequence } from "./sequence.ts";

export interface SchedulerOptions {
  verifier: Verifier;
  cost: StepCost;
  clock: Clock;
  kvTokens: number;
  cacheLimits: CacheLimits;
  maxRunning: number;
  /** Prompt tokens in a step. By default this follows the cost curve. */
  prefillChunk?: number;
  parts?: Policies;
  /** Told of every fault of ours: in a step, a policy, a drafter or one sequence. */
  onStepError(error: unknown): void;
}

interface Entry {
  sequence: Sequence;
  tree: Candidates;
  part: ScheduledSequence;
}

const MAX_NODES_PER_STEP = 512;
const FALLBACK_PREFILL_CHUNK = 64;
/** A step that takes this long, and ten times its prediction, has hung. */
const STALL_MS = 5000;

export class Scheduler {
  readonly roster: RequestQueues;
  readonly controller: Controller;
  readonly faults: FaultLog;
  readonly #options: SchedulerOptions;
  readonly #ledger: KvCacheManager;
  readonly #changed = new Notifier();
  #stallsAt = Number.POSITIVE_INFINITY;
  #isLooping = false;

  constructor(options: SchedulerOptions) {
    const { verifier, kvTokens, cacheLimits, maxRunning, cost, clock, parts = POLICIES } = options;
    this.#options = options;
    this.#ledger = new KvCacheManager(verifier, kvTokens, cacheLimits);
    this.faults = new FaultLog(clock, options.onStepError);
    this.roster = new RequestQueues(this.#ledger, maxRunning, parts, this.faults);
    this.controller = new Controller(parts, cost, clock);
  }

  get isStalled(): boolean {
    return this.#options.clock.now() > this.#stallsAt;
  }

  add(sequence: Sequence): void {
    this.roster.waiting.push(sequence);
    this.wake();
  }

  /** Call this when a sequence has changed in a way that may let it run, or has ended. */
  wake(): void {
    this.#changed.notify();
    if (!this.#isLooping) void this.#loop();
  }

  async #loop(): Promise<void> {
    const { roster } = this;
    this.#isLooping = true;
    await Promise.resolve(); // Frames that came together are all seen before the first step.
    while (roster.sweep()) {
      try {
        await this.#scheduleAndStep();
      } catch (error) {
        this.#abandon([...roster.running, ...roster.waiting], error);
      }
    }
    this.#isLooping = false;
  }

  #scheduleAndStep(): Promise<void> {
    const { roster, controller, faults } = this;
    const now = this.#options.clock.now();
    roster.preempt(now);
    const able = roster.running.filter((sequence) => sequence.isDecoding && !sequence.isPaused);
    const { ready, wakeAt } = faults.decide(
      () => controller.ready(able, roster.nextPrompt(now) !== undefined, now),
      () => ({ ready: able, wakeAt: Number.POSITIVE_INFINITY }),
    );
    const batch = faults.decide(
      () => controller.formBatch(ready, now),
      () => this.#plainBatch(ready, now),
    );
    const prompts = this.#readPrompts(batch, now);
    const decoding = this.#withTrees(batch, prompts);
    const hasWork = decoding.length + prompts.length > 0;
    return hasWork ? this.#step(decoding, prompts) : this.#idleUntil(wakeAt);
  }

  /** A batch with no drafts. A sequence that fails the policies by itself loses its drafts for good. */
  #plainBatch(ready: readonly Sequence[], now: number): Batch<DecodeCandidate> {
    const members = ready.map((sequence): DecodeCandidate => {
      try {
        this.controller.formBatch([sequence], now);
      } catch (error) {
        sequence.speculator.disable(error);
      }
      const { deadline, known } = sequence;
      return { sequence, tree: NO_CANDIDATES, deadline, cached: known.length - 1, rows: 1 };
    });
    return { members, limitMs: Number.POSITIVE_INFINITY };
  }

  /** Prompts are read one after another, so that a later one can reuse what an earlier one shares. */
  #readPrompts(batch: Batch<DecodeCandidate>, now: number): Entry[] {
    const entries: Entry[] = [];
    for (let room = this.#options.prefillChunk; room !== 0; ) {
      const taken = entries.map((entry) => entry.sequence);
      const sequence = this.roster.nextPrompt(now, taken);
      if (!sequence) break;
      if (!sequence.cache) this.roster.admit(sequence);
      const cached = sequence.cache!.tokens.length;
      const leftMs = sequence.deadline.startsBy(now) - now;
      const prompt = { cached, unread: sequence.known.length - cached, leftMs };
      room ??= this.faults.decide(
        () => this.controller.chunkFor(batch, prompt),
        () => FALLBACK_PREFILL_CHUNK,
      );
      const part = sequence.part(room, NO_CANDIDATES);
      entries.push({ sequence, tree: NO_CANDIDATES, part });
      room -= part.tokens.length;
    }
    return entries;
  }

  #withTrees(batch: Batch<DecodeCandidate>, prompts: readonly Entry[]): Entry[] {
    const spareTokens = Math.max(0, this.#ledger.available - this.roster.running.length);
    const maxNodes = Math.min(MAX_NODES_PER_STEP, this.#options.cacheLimits.nodes, spareTokens);
    const trees = this.faults.decide(
      () => this.controller.allocateDraftTokens(batch, { maxNodes, prompts: shapeOf(prompts) }),
      () => batch.members.map(() => NO_CANDIDATES),
    );
    return batch.members.map(({ sequence }, i) => ({
      sequence,
      tree: trees[i]!,
      part: sequence.part(1, trees[i]!),
    }));
  }

  async #step(decoding: readonly Entry[], prompts: readonly Entry[]): Promise<void> {
    const { verifier, cost, clock } = this.#options;
    const entries = [...decoding, ...prompts];
    const shape = shapeOf(entries);
    this.#ledger.makeRoom(shapeOf(decoding).rows);
    const started = clock.now();
    this.#stallsAt = started + Math.max(STALL_MS, 10 * cost.predictMs(shape));
    let verdicts: VerifyResult[];
    try {
      verdicts = await verifier.step(
        entries.map((entry) => entry.part),
        (part, forecast) => entries[part]!.sequence.forecast(forecast),
      );
    } catch (error) {
      return this.#abandon(
        entries.map((entry) => entry.sequence),
        error,
      );
    } finally {
      this.#stallsAt = Number.POSITIVE_INFINITY;
    }
    const now = clock.now();
    const verified = decoding.map((entry, i) => ({ ...entry, accepted: verdicts[i]!.path.length }));
    this.faults.decide(
      () => this.controller.learn(shape, now - started, verified),
      () => {},
    );
    for (const [i, { sequence, part, tree }] of entries.entries()) {
      try {
        sequence.settle(part, tree, verdicts[i]!, now);
      } catch (error) {
        this.#discardCache(sequence);
        sequence.fail(error);
      }
    }
  }

  /** After a failed step its caches are in doubt. The edge will open the sequences again. */
  #abandon(sequences: readonly Sequence[], error: unknown): void {
    this.#options.onStepError(error);
    for (const sequence of sequences) {
      this.#discardCache(sequence);
      sequence.fail(new OutriderError("sequence_lost", "A backend failed to run the model."));
    }
  }

  #discardCache(sequence: Sequence): void {
    if (sequence.cache) this.#ledger.drop(sequence.cache);
    sequence.cache = undefined;
  }

  #idleUntil(time: number): Promise<void> {
    const { clock } = this.#options;
    return this.#changed.wait(
      Number.isFinite(time) ? { clock, ms: time - clock.now() } : undefined,
    );
  }
}

function shapeOf(entries: readonly Entry[]): StepShape {
  return entries.reduce((shape, { sequence, part: { tokens, tree, following } }) => {
    const logitRows = (following.length > 0 ? tokens.length : 1) + tree.tokens.length;
    const rows = tokens.length + tree.tokens.length;
    return withPart(shape, sequence.cache!.tokens.length, rows, logitRows);
  }, EMPTY_STEP);
}
