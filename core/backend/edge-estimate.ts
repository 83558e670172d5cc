/** What one sequence's edge drafts are worth, and how long they take to come. */
import { Average } from "../average.ts";

interface Request {
  sentAt: number;
  /** The worth of the drafts that were in hand at the time, if a reply is promised. */
  fallback: number | undefined;
}

/** Replies that are later than this many steps teach nothing more. */
const REMEMBERED = 64;

export class EdgeEstimate {
  readonly #lagMs = new Average(0.15);
  readonly #advantage = new Average(0.25);
  readonly #requests = new Map<number, Request>();

  /** From a commit to the arrival of the draft that follows from it. */
  get lagMs(): number {
    return this.#lagMs.value;
  }

  /** The tokens per step that waiting for the edge would add. */
  get advantage(): number {
    return this.#advantage.value;
  }

  /** When the draft for a position was asked for, if it was promised and has not come. */
  promisedAt(at: number): number | undefined {
    const request = this.#requests.get(at);
    return request?.fallback === undefined ? undefined : request.sentAt;
  }

  asked(at: number, request: Request): void {
    this.#requests.set(at, request);
    if (this.#requests.size > REMEMBERED)
      this.#requests.delete(this.#requests.keys().next().value!);
  }

  /** Only promised replies count towards the advantage: the edge withholds poor ones otherwise. */
  answered(at: number, worth: number, now: number): void {
    const request = this.#requests.get(at);
    if (!request) return;
    this.#requests.delete(at);
    this.#lagMs.add(now - request.sentAt);
    if (request.fallback !== undefined) this.#advantage.add(worth - request.fallback);
  }

  /** A promise was not kept in time. Waiting must prove itself again. */
  missed(at: number): void {
    if (this.promisedAt(at) !== undefined) this.#advantage.add(-this.advantage);
  }
}
