/** An unstreamed reply is held whole in the isolate's memory, so its size is bounded. */

import { REPLY_BYTES, replyBudget } from "../../core/dispatch/memory-budget.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Generation } from "../../core/protocol/generation.ts";
import { scoresPerToken } from "../../core/protocol/limits.ts";
import { sum } from "../../core/util/statistics.ts";
import { takenBytes } from "../../durable-objects/common/isolate-heap.ts";

/** More than REPLY_BYTES can hold. Most answers end well short of their `max_tokens`. */
export const MAX_REPLY_SCORES = 1_000_000;
/** A reply up to this size is never refused for what others hold. */
const SMALL_REPLY_BYTES = 2 ** 18;
/** The runtime may drop a request without notice, so a share that is unused this long lapses. */
const LEASE_MS = 60_000;

/** The shares of this isolate's large replies. */
const shares = new Set<ReplyShare>();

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

/** One reply's share of the memory for replies. */
export class ReplyShare {
  #bytes = 0;
  #usedAt = 0;

  get isSmall(): boolean {
    return this.#bytes <= SMALL_REPLY_BYTES;
  }

  grow(bytes: number): void {
    this.#bytes += bytes;
    if (this.isSmall) return;
    if (this.#bytes > REPLY_BYTES) throw tooLarge(`The reply is over ${REPLY_BYTES} bytes`);
    this.renew();
    let held = 0;
    for (const share of shares) {
      if (share.#usedAt < this.#usedAt - LEASE_MS) share.release();
      else held += share.#bytes;
    }
    if (held <= replyBudget(takenBytes())) return;
    const message =
      "Large replies fill the edge's memory. Try again shortly, or set stream to true.";
    throw new OutriderError("overloaded", message);
  }

  renew(): void {
    this.#usedAt = Date.now();
    shares.add(this);
  }

  release(): void {
    shares.delete(this);
  }
}

function tooLarge(problem: string): OutriderError {
  const message = `stream: ${problem}. Set stream to true, or ask for fewer tokens or choices.`;
  return new OutriderError("invalid_request", message, "stream");
}
