/** Finds stop strings in text that arrives in pieces, holding back what may begin one. */
export class StopStrings {
  /** The stop string that was found. */
  found: string | undefined;
  readonly #strings: readonly string[];
  readonly #keepsFound: boolean;
  #held = "";

  constructor(strings: readonly string[], keepsFound: boolean) {
    this.#strings = strings;
    this.#keepsFound = keepsFound;
  }

  /** Returns the text that is now known to come before any stop string. */
  push(more: string): string {
    if (this.#strings.length === 0) return more;
    const text = this.#held + more;
    let stopAt = Number.POSITIVE_INFINITY;
    for (const string of this.#strings) {
      const at = text.indexOf(string);
      if (at >= 0 && at < stopAt) [stopAt, this.found] = [at, string];
    }
    if (this.found !== undefined) {
      this.#held = "";
      return text.slice(0, stopAt + (this.#keepsFound ? this.found.length : 0));
    }
    let end = 0;
    while (end < text.length && !this.#strings.some((one) => one.startsWith(text.slice(end))))
      end++;
    this.#held = text.slice(end);
    return text.slice(0, end);
  }

  /** Returns what was held back. */
  flush(): string {
    const held = this.#held;
    this.#held = "";
    return held;
  }
}
