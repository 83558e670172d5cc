/** How deep to draft for a sequence of which little is known yet. */

const [FIRST_LENGTH, GROWTH, MAX_LENGTH] = [7, 2, 32];

/** BASS's rule: longer after a draft that was accepted whole, and ever shorter after misses. */
export class LengthRule {
  length: number;
  readonly #least: number;
  #hasShrunk = false;

  constructor(least: number, first = FIRST_LENGTH) {
    this.length = first;
    this.#least = least;
  }

  /** `depth` is that of the draft. A draft shorter than `length` and accepted whole changes nothing. */
  update(accepted: number, depth: number): void {
    if (accepted > 0 && accepted === depth && depth < this.length) return;
    const isWhole = accepted > 0 && accepted >= this.length;
    const shorter = this.length - Math.ceil(this.length / 10) - Number(this.#hasShrunk);
    this.length = isWhole
      ? Math.min(MAX_LENGTH, accepted + GROWTH)
      : Math.max(this.#least, accepted, shorter);
    this.#hasShrunk = !isWhole;
  }
}

/** SpecEdge's rule: as many passes of a draft model as fit in a step, beside the round trip. */
export function passesInStep(stepMs: number, roundTripMs: number, passMs: number): number {
  return Math.max(0, Math.round((stepMs - roundTripMs) / passMs));
}
