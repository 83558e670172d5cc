import {
  type Draft,
  emptyDraft,
  expectedGain,
  MAX_DRAFT_NODES,
  reroot,
} from "../protocol/draft.ts";
import { type SentDraft, type Source, type Want, want as wantSchema } from "../protocol/frames.ts";
import { Ewma } from "../util/statistics.ts";
import type { CalibrationPolicy } from "./calibration.ts";
import type { DraftContext, DraftRound, ProposedDraft } from "./draft-source.ts";
import type { DrafterGatePolicy } from "./drafter-gate.ts";
import type { SourcePriors } from "./priors.ts";
import type { Supply } from "./wait-or-step.ts";

/** A request for a draft that has not been answered yet. */
interface PendingRequest {
  sentAt: number;
  minAcceptProb: number;
  /** The expected gain of the drafts that the backend already had. */
  fallbackGain: number;
  /** The most tokens that can be lost by not waiting for the reply. */
  maxLoss: number;
  /** The drafter must reply, even with a draft that adds nothing. */
  expectsReply: boolean;
  isAwaited: boolean;
}

/** What a request costs the drafter and the link, as the tokens that its draft must gain. */
export const REQUEST_COST_TOKENS = 0.05;
/** Older requests are forgotten: a reply that is this many steps late teaches nothing more. */
const MAX_PENDING = 64;
const MAX_AHEAD = 4;
const ADVANTAGE_RATE = 0.1;
/**
 * How fast a reply's delay moves the estimate of a wait. A reply that no step waited for gives only
 * an upper bound, so it counts for much if it is shorter than the estimate, and little if longer.
 */
const WAIT_RATES = { awaited: 0.15, shorter: 0.7, longer: 0.02 };

/**
 * One sequence's dealings with a drafter across the link. It requests drafts, keeps the latest, and
 * measures how late they come and how much waiting for them would gain.
 */
export class RemoteDrafts implements Supply {
  /** A draft that adds nothing is never sent, so a request counts as zero until its reply comes. */
  advantage: number;
  /** A reply is expected, and no draft has come since it was requested. */
  isSilent = false;
  hasRequested = false;
  waitMs = Number.POSITIVE_INFINITY;
  readonly #output: readonly number[];
  readonly #maxNodes: number;
  readonly #calibration: CalibrationPolicy;
  readonly #gate: DrafterGatePolicy;
  readonly #lagMs = new Ewma(0.15);
  /** By the answer's length at the time of the request. */
  readonly #pending = new Map<number, PendingRequest>();
  #latest = emptyDraft(Number.NEGATIVE_INFINITY);
  /** Drafts made ahead of time, each assuming certain tokens from the step that is running. */
  #ahead: SentDraft[] = [];

  constructor({ output, settings, policies }: DraftContext, priors: SourcePriors) {
    this.advantage = priors.advantage.value;
    this.#output = output;
    this.#maxNodes = settings.maxNodes;
    this.#calibration = policies.calibration(priors.curve);
    this.#gate = policies.drafterGate(priors.gains);
  }

  get lagMs(): number {
    return this.#lagMs.value || Number.POSITIVE_INFINITY;
  }

  get awaitedSince(): number | undefined {
    const request = this.#pending.get(this.#output.length);
    return request?.expectsReply ? request.sentAt : undefined;
  }

  /** Whether the latest draft starts at the present end of the answer. */
  get isFresh(): boolean {
    return this.#latest.at === this.#output.length;
  }

  /** The part of the latest draft that still continues the answer, uncalibrated. */
  current(): Draft {
    const output = this.#output;
    return this.#latest.at < 0 ? emptyDraft(output.length) : reroot(this.#latest, output);
  }

  /** The current draft, calibrated, unless it is empty. */
  propose(source: Source): ProposedDraft | undefined {
    const uncalibrated = this.current();
    if (uncalibrated.tokens.length === 0) return undefined;
    return {
      source,
      draft: this.#calibration.apply(uncalibrated),
      learn: (tokens) => this.#calibration.learn(uncalibrated, tokens),
    };
  }

  /** Call after a commit. A draft made ahead of time for just these tokens becomes the latest. */
  advance(): void {
    this.#latest = this.#ahead.findLast((draft) => this.#isApplicable(draft)) ?? this.#latest;
    this.#ahead = [];
  }

  /** The request for the next draft, unless that draft is here already or is not worth its cost. */
  request(round: DraftRound, isAwaited: boolean): Want | undefined {
    if (this.isFresh) return undefined;
    const mayAsk = round.mayRun(this.#gate, REQUEST_COST_TOKENS) || (isAwaited && round.depth > 0);
    if (!mayAsk) return undefined;
    // The first reply is always asked for, because it measures the link.
    const expectsReply = isAwaited || !this.hasRequested;
    this.#recordRequest(round, isAwaited, expectsReply);
    // Checked here, because the edge closes the link on an invalid frame, such as one with a NaN.
    return wantSchema.parse(this.#describeWant(round, isAwaited, expectsReply));
  }

  receive(draft: SentDraft, now: number): void {
    if (draft.after && draft.at > this.#output.length)
      this.#ahead = [...this.#ahead, draft].slice(-MAX_AHEAD);
    if (!this.#isApplicable(draft)) return;
    this.isSilent = false;
    if (draft.at >= this.#latest.at) this.#latest = draft;
    const request = this.#pending.get(draft.at);
    if (!request) return;
    this.#pending.delete(draft.at);
    this.#recordDelay(Math.max(1e-3, now - request.sentAt), request.isAwaited);
    // What this draft would have added to those that the backend had, if the step had waited.
    const gain = this.#expectedGain(draft, request.minAcceptProb) - request.fallbackGain;
    this.advantage += ADVANTAGE_RATE * Math.min(request.maxLoss, gain);
    this.#gate.earn(Math.max(0, gain));
  }

  stopWaiting(): void {
    if (this.awaitedSince !== undefined) this.advantage = 0;
  }

  #recordRequest(round: DraftRound, isAwaited: boolean, expectsReply: boolean): void {
    const { plan, minAcceptProb, tokensPerStep, localGain, now } = round;
    this.#pending.set(this.#output.length, {
      sentAt: now,
      minAcceptProb,
      fallbackGain: Math.max(localGain, this.#expectedGain(this.current(), minAcceptProb)),
      // A deep draft loses only its first levels by coming late.
      maxLoss: tokensPerStep * Math.max(1, Math.ceil(this.#lagMs.value / plan.plainMs)),
      expectsReply,
      isAwaited,
    });
    if (this.#pending.size > MAX_PENDING) this.#pending.delete(this.#pending.keys().next().value!);
    this.hasRequested = true;
    this.isSilent ||= expectsReply;
    this.advantage *= 1 - ADVANTAGE_RATE;
  }

  /** A draft that is not awaited must be large enough that some of it is left when it arrives. */
  #describeWant(round: DraftRound, isAwaited: boolean, expectsReply: boolean): Want {
    const { plan, minAcceptProb, depth, tokensPerStep, localGain } = round;
    const lagMs = this.#lagMs.value;
    const lagSteps = isAwaited ? 0 : Math.ceil(lagMs / plan.plainMs);
    const bar = {
      lagTokens: Math.ceil(lagSteps * tokensPerStep),
      waitTokens: (Math.min(lagMs, this.waitMs) / plan.plainMs) * tokensPerStep,
    };
    return {
      nodes: Math.min(MAX_DRAFT_NODES, this.#maxNodes * (1 + lagSteps)),
      depth,
      price: minAcceptProb,
      minChance: minAcceptProb / (isAwaited ? 2 : 4),
      ownWorth: localGain,
      stepMs: plan.plainMs,
      lagMs,
      limitMs: Number.isFinite(plan.limitMs) ? plan.limitMs : undefined,
      bar: expectsReply ? undefined : bar,
    };
  }

  #recordDelay(ms: number, wasAwaited: boolean): void {
    const { awaited, shorter, longer } = WAIT_RATES;
    const unawaited = ms < this.waitMs ? shorter : longer;
    const rate = wasAwaited ? awaited : unawaited;
    this.waitMs = Number.isFinite(this.waitMs) ? this.waitMs + rate * (ms - this.waitMs) : ms;
    this.#lagMs.add(ms);
  }

  /** Whether the answer has reached the draft's start, with the tokens that the draft assumed. */
  #isApplicable({ at, after = [] }: SentDraft): boolean {
    const output = this.#output;
    return (
      at <= output.length && after.every((token, i) => token === output[at - after.length + i])
    );
  }

  #expectedGain(draft: Draft, minAcceptProb: number): number {
    const { chances } = this.#calibration.apply(draft);
    return expectedGain(chances.slice(0, this.#maxNodes), minAcceptProb);
  }
}
