/** What one sequence's edge drafts are worth, and how long they take to come. */
import { Average } from "../average.ts";

interface Request {
  sentAt: number;
  /** The worth of the drafts that were in hand at the time. */
  fallback: number;
  isPromised: boolean;
}

/** Replies that are later than this many steps teach nothing more. */
const REMEMBERED = 64;
const RATE = 0.2;

export class EdgeEstimate {
  /**
   * The tokens per step that waiting for the edge would add, as a moving average. The edge withholds
   * drafts that add nothing, so a request counts as a zero until its reply says otherwise.
   */
  advantage = 0;
  readonly #lagMs = new Average(0.15);
  readonly #requests = new Map<number, Request>();

  /** From a commit to the arrival of the draft that follows from it. */
  get lagMs(): number {
    return this.#lagMs.value;
  }

  /** When the draft for a position was asked for, if it was promised and has not come. */
  promisedAt(at: number): number | undefined {
    const request = this.#requests.get(at);
    return request?.isPromised ? request.sentAt : undefined;
  }

  asked(at: number, request: Request): void {
    this.advantage *= 1 - RATE;
    this.#requests.set(at, request);
    if (this.#requests.size > REMEMBERED)
      this.#requests.delete(this.#requests.keys().next().value!);
  }

  answered(at: number, worth: number, now: number): void {
    const request = this.#requests.get(at);
    if (!request) return;
    this.#requests.delete(at);
    this.#lagMs.add(now - request.sentAt);
    this.advantage += (RATE / (1 - RATE)) * (worth - request.fallback);
  }

  /** A promise was not kept in time. Waiting must prove itself again. */
  missed(at: number): void {
    if (this.promisedAt(at) !== undefined) this.advantage = 0;
  }
}
