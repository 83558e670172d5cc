/**
 * The step loop, with continuous batching. Its invariant: a cache holds a prefix of its sequence's
 * tokens. Sequences share forward passes and nothing else: each has its own length, draft tree and
 * progress (EMS-SD, BASS). The controller makes every choice, and if one of its policies throws,
 * the step goes ahead with a simple default.
 */

import { OutriderError } from "../protocol/errors.ts";
import type { OpenDraftSource } from "../speculation/draft-source.ts";
import { FaultLog } from "../speculation/fault-log.ts";
import { NO_DRAFT, truncateDraft } from "../speculation/merge-drafts.ts";
import { TenantPriors } from "../speculation/priors.ts";
import type { Clock } from "../util/clock.ts";
import { LruMap } from "../util/lru-map.ts";
import { Notifier } from "../util/notifier.ts";
import { sum } from "../util/statistics.ts";
import { type BatchEntry, type Candidate, stepShape, toCandidate } from "./batch.ts";
import type { GenerationListener, GenerationRequest, Generator } from "./generator.ts";
import { type ChatTail, findStableLength } from "./kv-cache/chat-tail.ts";
import { KvCacheManager } from "./kv-cache-manager.ts";
import type { CacheLimits, Verifier, VerifyResult, Vocabulary } from "./model.ts";
import { Controller } from "./policies/controller.ts";
import type { Batch } from "./policies/form-batch.ts";
import { POLICIES, type Policies } from "./policies/policies.ts";
import type { StepCost, StepShape } from "./policies/step-cost.ts";
import { schedulePrefills } from "./prefill-batch.ts";
import { RequestQueues } from "./request-queues.ts";
import { Sequence } from "./sequence.ts";
import type { StepExtension } from "./step-extension.ts";

export interface SchedulerOptions {
  verifier: Verifier;
  stepExtension?: StepExtension;
  vocabulary: Vocabulary;
  /** Where drafts come from, in order of precedence. */
  draftSources: readonly OpenDraftSource[];
  cost: StepCost;
  clock: Clock;
  kvTokens: number;
  cacheLimits: CacheLimits;
  maxRunning: number;
  /** The most prompt tokens in a step. By default the cost model decides. */
  prefillChunk?: number;
  chatTail?: ChatTail;
  policies?: Policies;
  /** Called for every internal fault: in a step, a policy, a drafter or one sequence. */
  onStepError(error: unknown): void;
}

interface Schedule {
  decodes: BatchEntry[];
  /** The decodes, followed by the prefills. */
  batch: BatchEntry[];
  /** When to schedule again, if the batch is empty. */
  wakeAt: number;
}

interface ModelOutput {
  results: VerifyResult[];
  shape: StepShape;
  startedAt: number;
  endedAt: number;
}

const MAX_NODES_PER_STEP = 512;
const FALLBACK_PREFILL_CHUNK = 64;
/** A step has hung once it has taken this long, and ten times its predicted time. */
const STALL_MS = 5000;
const REMEMBERED_TENANTS = 1024;

export class Scheduler implements Generator {
  readonly queues: RequestQueues;
  readonly controller: Controller;
  readonly #options: SchedulerOptions;
  readonly #kvCaches: KvCacheManager;
  readonly #faults: FaultLog;
  readonly #priors = new LruMap(REMEMBERED_TENANTS, () => new TenantPriors());
  readonly #changed = new Notifier();
  #stallsAt = Number.POSITIVE_INFINITY;
  #isLooping = false;

  constructor(options: SchedulerOptions) {
    const { verifier, kvTokens, cacheLimits, maxRunning, cost, clock } = options;
    const { policies = POLICIES, chatTail = [] } = options;
    this.#options = options;
    // If the template rewrites the end of a prompt, the next turn cannot continue a finished cache.
    const prefersCheckpoints = chatTail.some((tail) => tail.length > 0);
    this.#kvCaches = new KvCacheManager({ verifier, kvTokens, cacheLimits, prefersCheckpoints });
    this.#faults = new FaultLog(clock, options.onStepError);
    const running = Math.min(maxRunning, cacheLimits.running ?? maxRunning);
    this.queues = new RequestQueues(this.#kvCaches, running, policies, this.#faults);
    this.controller = new Controller(policies, cost, clock);
  }

  get runningCount(): number {
    return this.queues.running.length;
  }

  get isStalled(): boolean {
    return this.#options.clock.now() > this.#stallsAt;
  }

  open(request: GenerationRequest, listener: GenerationListener): Sequence {
    const { policies, draftingTime } = this.controller;
    const sequence = new Sequence(request, listener, {
      ...this.#options,
      drafting: { policies, draftingTime, priors: this.#priors.of(request.tenant) },
      onChange: () => this.#wake(),
      onDraftError: (error) => this.#faults.report("An answer went on without drafts", error),
    });
    const { chatTail = [] } = "messages" in request.generation.input ? this.#options : {};
    this.queues.add(sequence, findStableLength(request.prompt, chatTail));
    this.#wake();
    return sequence;
  }

  #wake(): void {
    this.#changed.notify();
    if (!this.#isLooping) void this.#loop();
  }

  async #loop(): Promise<void> {
    const { queues } = this;
    this.#isLooping = true;
    await Promise.resolve(); // Frames that came together are all seen before the first step.
    for (queues.removeEnded(); !queues.isEmpty; queues.removeEnded()) {
      try {
        const schedule = this.#schedule(this.#options.clock.now());
        if (schedule.batch.length === 0) {
          await this.#idleUntil(schedule.wakeAt);
          continue;
        }
        const output = await this.#runModel(schedule);
        if (!output) continue;
        // Nothing is awaited from here to the next pass, so the link writes these commits during it.
        this.#updateController(schedule, output);
        this.#processOutputs(schedule, output);
      } catch (error) {
        this.#abort([...queues.running, ...queues.waiting], error);
      }
    }
    this.#isLooping = false;
  }

  #schedule(now: number): Schedule {
    this.queues.preempt(now);
    const { ready, wakeAt } = this.#findReadyDecodes(now);
    const decodeBatch = this.#scheduleDecodes(ready, now);
    const prefills = schedulePrefills(this.queues, now, (first) =>
      this.#choosePrefillChunk(decodeBatch, first, now),
    );
    const decodes = this.#allocateDraftTokens(decodeBatch, prefills);
    return { decodes, batch: [...decodes, ...prefills], wakeAt };
  }

  /** The sequences that can decode now. None can while the step is held for remote drafts. */
  #findReadyDecodes(now: number): { ready: Sequence[]; wakeAt: number } {
    const decoding = this.queues.running.filter((one) => one.isDecoding && !one.isPaused);
    const blockedUntil = decoding.map(({ speculator }) => speculator.blockedUntil);
    const ready = decoding.filter((_, i) => blockedUntil[i]! <= now);
    if (ready.length === 0) return { ready, wakeAt: Math.min(...blockedUntil) };
    if (this.queues.nextPrefill(now)) return { ready, wakeAt: now };

    const supplies = ready.flatMap(({ speculator }) => speculator.supplies);
    const wakeAt = this.#faults.decide(
      () => this.controller.holdForDrafts(supplies, now),
      () => now,
    );
    return { ready: wakeAt > now ? [] : ready, wakeAt };
  }

  #scheduleDecodes(ready: readonly Sequence[], now: number): Batch<Candidate> {
    const { depth = MAX_NODES_PER_STEP } = this.#options.cacheLimits;
    const candidates = ready.map((one) =>
      toCandidate(one, truncateDraft(one.speculator.propose(), depth)),
    );
    return this.#faults.decide(
      () => this.controller.formBatch(candidates, now),
      () => this.#batchWithoutDrafts(candidates, now),
    );
  }

  /** The fallback batch. A sequence that makes the policies throw by itself stops drafting for good. */
  #batchWithoutDrafts(candidates: readonly Candidate[], now: number): Batch<Candidate> {
    for (const candidate of candidates) {
      try {
        this.controller.formBatch([candidate], now);
      } catch (error) {
        candidate.sequence.speculator.disable(error);
      }
    }
    return {
      candidates: candidates.map(({ sequence }) => toCandidate(sequence, NO_DRAFT)),
      limitMs: Number.POSITIVE_INFINITY,
    };
  }

  /** How many prompt tokens join the step, given the prefill that is due first. */
  #choosePrefillChunk(decodeBatch: Batch<Candidate>, first: Sequence, now: number): number {
    const { prefillChunk, cacheLimits } = this.#options;
    if (prefillChunk !== undefined) return prefillChunk;
    const cached = first.cache!.tokens.length;
    const prefill = {
      cached,
      remaining: first.tokenIds.length - cached,
      leftMs: first.deadline.prefillDueAt(now) - now,
      maxChunk: cacheLimits.prefillChunk,
    };
    return this.#faults.decide(
      () => this.controller.choosePrefillChunk(decodeBatch, prefill),
      () => FALLBACK_PREFILL_CHUNK,
    );
  }

  /** Cuts each decode's draft down to the nodes that are worth verifying. */
  #allocateDraftTokens(batch: Batch<Candidate>, prefills: readonly BatchEntry[]): BatchEntry[] {
    const spareTokens = Math.max(0, this.#kvCaches.available - this.queues.running.length);
    const maxNodes = Math.min(MAX_NODES_PER_STEP, this.#options.cacheLimits.nodes, spareTokens);
    const nodes = this.#faults.decide(
      () => this.controller.allocateDraftTokens(batch, { maxNodes, prefill: stepShape(prefills) }),
      () => batch.candidates.map(() => 0),
    );
    return batch.candidates.map(({ sequence, tree: whole }, i) => {
      const tree = truncateDraft(whole, nodes[i]!);
      return { sequence, tree, scheduled: sequence.schedule(1, tree) };
    });
  }

  /** Runs one forward pass. If that fails, it aborts the batch's sequences and returns undefined. */
  async #runModel({ decodes, batch }: Schedule): Promise<ModelOutput | undefined> {
    const { verifier, cost, clock } = this.#options;
    const shape = stepShape(batch);
    this.#kvCaches.makeRoom(stepShape(decodes).rows);
    const startedAt = clock.now();
    this.#stallsAt = startedAt + Math.max(STALL_MS, 10 * cost.predictMs(shape));
    try {
      const results = await verifier.step(
        batch.map((entry) => entry.scheduled),
        (index, output) => batch[index]!.sequence.emit(output),
      );
      return { results, shape, startedAt, endedAt: clock.now() };
    } catch (error) {
      const sequences = batch.map((entry) => entry.sequence);
      this.#abort(sequences, error);
      return undefined;
    } finally {
      this.#stallsAt = Number.POSITIVE_INFINITY;
    }
  }

  /** Comes before the outputs are processed, because the next drafts are made on its new plan. */
  #updateController({ decodes }: Schedule, output: ModelOutput): void {
    const { results, shape, startedAt, endedAt } = output;
    const outcomes = decodes.map(({ sequence: { tokenIds, settings, speculator }, tree }, i) => ({
      cached: tokenIds.length - 1,
      depths: tree.depths,
      accepted: results[i]!.path.length,
      allowsDrafts: settings.maxNodes > 0,
      isForced: speculator.isForced,
      restartMs: speculator.restartMs,
      supplies: speculator.supplies,
    }));
    // The head's time is the cost of a draft, and not of a step of this shape.
    const headMs = sum(results.map(({ head }) => head?.ms ?? 0));
    this.#faults.decide(
      () => this.controller.observeStep(shape, endedAt - startedAt - headMs, outcomes),
      () => {},
    );
  }

  /** A sequence whose output cannot be processed fails alone. */
  #processOutputs({ batch }: Schedule, { results, endedAt }: ModelOutput): void {
    const { plan } = this.controller;
    for (const [i, { sequence, scheduled, tree }] of batch.entries()) {
      try {
        sequence.processOutput({ scheduled, tree, result: results[i]! }, plan, endedAt);
      } catch (error) {
        this.#discardCache(sequence);
        sequence.fail(error);
      }
    }
    this.queues.prefixes.update(batch.map((entry) => entry.sequence));
  }

  /** After a failed step, its caches cannot be trusted. The edge will open the sequences again. */
  #abort(sequences: readonly Sequence[], error: unknown): void {
    this.#options.onStepError(error);
    // The cause may be a checkpoint that the engine failed to make, which a retry would fork again.
    this.#kvCaches.dropCheckpoints();
    for (const sequence of sequences) {
      this.#discardCache(sequence);
      sequence.fail(new OutriderError("sequence_lost", "A backend failed to run the model."));
    }
  }

  #discardCache(sequence: Sequence): void {
    if (sequence.cache) this.#kvCaches.drop(sequence.cache);
    sequence.cache = undefined;
  }

  #idleUntil(time: number): Promise<void> {
    const { clock } = this.#options;
    return this.#changed.wait(
      Number.isFinite(time) ? { clock, ms: time - clock.now() } : undefined,
    );
  }
}
