/** An unstreamed reply is held whole in the isolate's memory, so its size is bounded. */

import { REPLY_BYTES, replyBudget } from "../../core/dispatch/memory-budget.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Generation } from "../../core/protocol/generation.ts";
import { scoresPerToken } from "../../core/protocol/limits.ts";
import { sum } from "../../core/util/statistics.ts";
import { takenBytes } from "../../durable-objects/common/isolate-heap.ts";

/** Deliberately more than REPLY_BYTES can hold, since most answers end well before `max_tokens`. */
export const MAX_REPLY_SCORES = 1_000_000;
/** A reply up to this size is never refused because of the memory that other replies hold. */
const SMALL_REPLY_BYTES = 2 ** 18;
/** The runtime may drop a request without notice, so a reservation expires if unused this long. */
const LEASE_MS = 60_000;

/** The reservations of this isolate's large replies. */
const reservations = new Set<ReplyReservation>();

/** Refuses, before any work, a request for more log-probabilities than a reply could hold. */
export function checkReplyScores(generations: Generation[], promptLengths: number[] = []): void {
  const scores = sum(
    generations.map((generation, i) => {
      const echoed = generation.echo ? (promptLengths[i] ?? 0) : 0;
      return (echoed + (generation.maxTokens ?? 0)) * scoresPerToken(generation);
    }),
  );
  if (scores <= MAX_REPLY_SCORES) return;
  throw tooLarge(
    `This asks for ${scores} log-probabilities, and one reply holds ${MAX_REPLY_SCORES}`,
  );
}

/** The memory that one unstreamed reply holds, out of a budget that the isolate's replies share. */
export class ReplyReservation {
  #bytes = 0;
  #usedAt = 0;

  get isSmall(): boolean {
    return this.#bytes <= SMALL_REPLY_BYTES;
  }

  /** Throws if the reply is now too large, or if all replies together are over the budget. */
  grow(bytes: number): void {
    this.#bytes += bytes;
    if (this.isSmall) return;
    if (this.#bytes > REPLY_BYTES) throw tooLarge(`The reply is over ${REPLY_BYTES} bytes`);
    this.renew();
    let held = 0;
    for (const reservation of reservations) {
      if (reservation.#usedAt < this.#usedAt - LEASE_MS) reservation.release();
      else held += reservation.#bytes;
    }
    if (held <= replyBudget(takenBytes())) return;
    const message =
      "Large replies fill the edge's memory. Try again shortly, or set stream to true.";
    throw new OutriderError("overloaded", message);
  }

  renew(): void {
    this.#usedAt = Date.now();
    reservations.add(this);
  }

  release(): void {
    reservations.delete(this);
  }
}

function tooLarge(problem: string): OutriderError {
  const message = `stream: ${problem}. Set stream to true, or ask for fewer tokens or choices.`;
  return new OutriderError("invalid_request", message, "stream");
}
