/** The drafts that reach one sequence from the edge, or from a device: the latest, their worth and their lag. */

import {
  type Draft,
  emptyDraft,
  expectedGain,
  MAX_DRAFT_NODES,
  reroot,
} from "../protocol/draft.ts";
import type { SentDraft, Want } from "../protocol/frames.ts";
import type { SpeculationPlan } from "../scheduler/policies/controller.ts";
import { Ewma } from "../util/statistics.ts";
import type { CalibrationPolicy } from "./calibration.ts";
import type { DrafterGatePolicy } from "./drafter-gate.ts";
import type { Supply } from "./wait-or-step.ts";

export interface RemoteOptions {
  /** The answer so far, which grows. */
  output: readonly number[];
  maxNodes: number;
  calibration: CalibrationPolicy;
  allowance: DrafterGatePolicy;
  advantage: number;
}

export interface AskTerms {
  market: SpeculationPlan;
  price: number;
  depth: number;
  tokensPerStep: number;
  /** What the backend's own draft is worth. */
  ownWorth: number;
  now: number;
}

interface Request {
  sentAt: number;
  price: number;
  /** The worth of the drafts that were in hand at the time. */
  fallback: number;
  /** The most that not waiting for it can cost. */
  mostLost: number;
  isPromised: boolean;
  isAwaited: boolean;
}

/** Replies that are later than this many steps teach nothing more. */
const REMEMBERED = 64;
const MAX_AHEAD = 4;
const RATE = 0.1;
/** A reply that nobody waited for says little about a wait, except that it would have been no longer. */
const WAIT_RATES = { awaited: 0.15, shorter: 0.7, longer: 0.02 };

export class RemoteDrafts implements Supply {
  /** Drafts that add nothing are withheld, so a request counts as a zero until its reply comes. */
  advantage: number;
  /** Whether a reply was promised, and nothing has come since. */
  isSilent = false;
  waitMs = Number.POSITIVE_INFINITY;
  readonly calibration: CalibrationPolicy;
  readonly allowance: DrafterGatePolicy;
  readonly #options: RemoteOptions;
  readonly #lagMs = new Ewma(0.15);
  readonly #requests = new Map<number, Request>();
  #latest = emptyDraft(Number.NEGATIVE_INFINITY);
  /** Made on forecasts of the step that is running. */
  #ahead: SentDraft[] = [];
  #hasAsked = false;

  constructor(options: RemoteOptions) {
    this.#options = options;
    this.advantage = options.advantage;
    this.calibration = options.calibration;
    this.allowance = options.allowance;
  }

  get lagMs(): number {
    return this.#lagMs.value || Number.POSITIVE_INFINITY;
  }

  get hasAsked(): boolean {
    return this.#hasAsked;
  }

  get awaitedSince(): number | undefined {
    const request = this.#requests.get(this.#options.output.length);
    return request?.isPromised ? request.sentAt : undefined;
  }

  get isFresh(): boolean {
    return this.#latest.at === this.#options.output.length;
  }

  /** What is left of the latest draft. */
  current(): Draft {
    const { output } = this.#options;
    return this.#latest.at < 0 ? emptyDraft(output.length) : reroot(this.#latest, output);
  }

  /** After a commit. A draft whose forecast came true is in hand at once. */
  advance(): void {
    this.#latest = this.#ahead.findLast((draft) => this.#holds(draft)) ?? this.#latest;
    this.#ahead = [];
  }

  /** A draft that is not awaited must be deep enough that some will be left when it arrives. */
  ask({ market, price, depth, tokensPerStep, ownWorth, now }: AskTerms, isAwaited: boolean): Want {
    const { output, maxNodes } = this.#options;
    // The first reply is always asked for, because it measures the link.
    const isPromised = isAwaited || !this.#hasAsked;
    const lagMs = this.#lagMs.value;
    const lagSteps = isAwaited ? 0 : lagMs / market.plainMs;
    const fallback = Math.max(ownWorth, this.#expectedGain(this.current(), price));
    // A deep draft loses only its first levels by coming late.
    const mostLost = tokensPerStep * Math.max(1, Math.ceil(lagMs / market.plainMs));
    this.#requests.set(output.length, {
      sentAt: now,
      price,
      fallback,
      mostLost,
      isPromised,
      isAwaited,
    });
    if (this.#requests.size > REMEMBERED)
      this.#requests.delete(this.#requests.keys().next().value!);
    this.#hasAsked = true;
    this.isSilent ||= isPromised;
    this.advantage *= 1 - RATE;

    const bar = {
      lagTokens: Math.ceil(Math.ceil(lagSteps) * tokensPerStep),
      waitTokens: (Math.min(lagMs, this.waitMs) / market.plainMs) * tokensPerStep,
    };
    return {
      ...{ depth, price, ownWorth, lagMs },
      nodes: Math.min(MAX_DRAFT_NODES, maxNodes * (1 + Math.ceil(lagSteps))),
      minChance: price / (isAwaited ? 2 : 4),
      stepMs: market.plainMs,
      limitMs: Number.isFinite(market.limitMs) ? market.limitMs : undefined,
      bar: isPromised ? undefined : bar,
    };
  }

  receive(draft: SentDraft, now: number): void {
    if (draft.after && draft.at > this.#options.output.length)
      this.#ahead = [...this.#ahead, draft].slice(-MAX_AHEAD);
    if (!this.#holds(draft)) return;
    this.isSilent = false;
    if (draft.at >= this.#latest.at) this.#latest = draft;
    const request = this.#requests.get(draft.at);
    if (!request) return;
    this.#requests.delete(draft.at);
    this.#time(Math.max(1e-3, now - request.sentAt), request.isAwaited);
    // What it adds to the drafts that were in hand, had it been awaited.
    const gain = this.#expectedGain(draft, request.price) - request.fallback;
    this.advantage += RATE * Math.min(request.mostLost, gain);
    this.allowance.earn(Math.max(0, gain));
  }

  /** A step goes ahead although it was held for this draft. Waiting must prove itself again. */
  stopWaiting(): void {
    if (this.awaitedSince !== undefined) this.advantage = 0;
  }

  #time(ms: number, wasAwaited: boolean): void {
    const { awaited, shorter, longer } = WAIT_RATES;
    const unawaited = ms < this.waitMs ? shorter : longer;
    const rate = wasAwaited ? awaited : unawaited;
    this.waitMs = Number.isFinite(this.waitMs) ? this.waitMs + rate * (ms - this.waitMs) : ms;
    this.#lagMs.add(ms);
  }

  #holds({ at, after = [] }: SentDraft): boolean {
    const { output } = this.#options;
    return (
      at <= output.length && after.every((token, i) => token === output[at - after.length + i])
    );
  }

  #expectedGain(draft: Draft, price: number): number {
    return expectedGain(
      this.calibration.apply(draft).chances.slice(0, this.#options.maxNodes),
      price,
    );
  }
}
