/** The drafts that reach one sequence over the link: the latest, their worth and their lag. */
import { Average } from "../average.ts";
import type { Supply } from "../control/wait-or-step.ts";
import { type Draft, emptyDraft, reroot } from "../draft.ts";

interface Request {
  sentAt: number;
  /** The worth of the drafts that were in hand at the time. */
  fallback: number;
  /** The most that not waiting for it can cost. */
  mostLost: number;
  isPromised: boolean;
}

/** Replies that are later than this many steps teach nothing more. */
const REMEMBERED = 64;
const RATE = 0.1;

export class RemoteDrafts implements Supply {
  /** Drafts that add nothing are withheld, so a request counts as a zero until its reply comes. */
  advantage: number;
  readonly #output: readonly number[];
  readonly #lagMs = new Average(0.15);
  readonly #requests = new Map<number, Request>();
  #latest = emptyDraft(Number.NEGATIVE_INFINITY);
  #hasAsked = false;

  constructor(output: readonly number[], advantage: number) {
    this.#output = output;
    this.advantage = advantage;
  }

  get lagMs(): number {
    return this.#lagMs.value || Number.POSITIVE_INFINITY;
  }

  get hasAsked(): boolean {
    return this.#hasAsked;
  }

  get awaitedSince(): number | undefined {
    const request = this.#requests.get(this.#output.length);
    return request?.isPromised ? request.sentAt : undefined;
  }

  get isFresh(): boolean {
    return this.#latest.at === this.#output.length;
  }

  /** What is left of the latest draft. */
  current(): Draft {
    return this.#latest.at < 0
      ? emptyDraft(this.#output.length)
      : reroot(this.#latest, this.#output);
  }

  asked(request: Request): void {
    this.#hasAsked = true;
    this.advantage *= 1 - RATE;
    this.#requests.set(this.#output.length, request);
    if (this.#requests.size > REMEMBERED)
      this.#requests.delete(this.#requests.keys().next().value!);
  }

  /** Returns the tokens that the draft adds to what was in hand, had it been awaited. */
  receive(draft: Draft, worth: number, now: number): number {
    if (draft.at >= this.#latest.at) this.#latest = draft;
    const request = this.#requests.get(draft.at);
    if (!request) return 0;
    this.#requests.delete(draft.at);
    this.#lagMs.add(Math.max(1e-3, now - request.sentAt));
    this.advantage += RATE * Math.min(request.mostLost, worth - request.fallback);
    return worth - request.fallback;
  }

  /** A step goes ahead although it was held for this draft. Waiting must prove itself again. */
  stopWaiting(): void {
    if (this.awaitedSince !== undefined) this.advantage = 0;
  }
}
