/**
 * Decides whether a drafter is worth running for one sequence (SPIN). It runs while its recent gains
 * outweigh its cost. Otherwise it lives on a small stipend, which bounds what it can waste, and lets
 * it show when the text has changed.
 */
import type { Average } from "../average.ts";

/** In tokens for each step, of which a sequence commits at least one. */
const STIPEND = 0.008;
const RATE = 0.06;

/** Savings for trying what does not seem to pay. */
export class Stipend {
  #balance = 0;
  #freeTries: number;

  constructor(freeTries: number) {
    this.#freeTries = freeTries;
  }

  /** Called once a step. */
  covers(costTokens: number): boolean {
    if (this.#freeTries-- > 0) return true;
    this.#balance += STIPEND;
    if (this.#balance < costTokens) return false;
    this.#balance = 0;
    return true;
  }

  add(tokens: number): void {
    this.#balance += Math.max(0, tokens);
  }
}

export interface Allowing {
  /** Called once a step. A turn gains nothing until `earn` says otherwise. */
  takeTurn(costTokens: number): boolean;
  earn(tokens: number): void;
  close(): void;
}

export class Allowance implements Allowing {
  readonly #stipend = new Stipend(4);
  readonly #usualGain: Average;
  #gain: number;
  #steps = 0;
  #earned = 0;

  /** `usualGain` is what the drafter has gained in a turn, for earlier sequences. */
  constructor(usualGain: Average) {
    this.#usualGain = usualGain;
    this.#gain = usualGain.value;
  }

  takeTurn(costTokens: number): boolean {
    // The sequence's own record says more, but a run of bad luck must not outweigh the usual.
    const expected = Math.max(this.#gain, (this.#gain + this.#usualGain.value) / 2);
    if (expected <= costTokens && !this.#stipend.covers(costTokens)) return false;
    this.#gain *= 1 - RATE;
    this.#steps++;
    return true;
  }

  earn(tokens: number): void {
    this.#gain += RATE * Math.max(0, tokens);
    this.#earned += Math.min(1, Math.max(0, tokens));
  }

  close(): void {
    if (this.#steps > 0) this.#usualGain.add(this.#earned / this.#steps);
  }
}
