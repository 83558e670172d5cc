import { logOnePlus } from "./math";
import { RANGES_BYTES, Ranges, Store } from "./store";
import { Matches, Text } from "./text";

/**
 * The alignment score that a match needs to move the cursor. Two symbols are enough close to the
 * cursor, and a distant match must be longer.
 */
const MIN_ALIGNMENT: f32 = 1.0;

/** The lookup state at one position of the text, whether committed or drafted. */
@unmanaged
export class Context {
  /** The position of the next symbol. */
  end: i32;
  ranges: Ranges = emptyRanges();
  /** The position in the sequence's own text that the output seems to be copying from. */
  cursor: i32;
  /**
   * `run` is the length of the latest run of symbols that matched the text at the cursor, and
   * `missed` is the number of symbols since that run ended.
   */
  run: i32;
  missed: i32;

  /** Sets this context to `parent` followed by `symbol`. */
  extend(parent: Context, text: Text, store: Store, symbol: i32): void {
    const agrees = text.symbols[parent.cursor] === symbol && parent.cursor < parent.end;
    this.end = parent.end + 1;
    this.cursor = parent.cursor + <i32>agrees;
    this.run = agrees ? (parent.missed ? 1 : parent.run + 1) : parent.run;
    this.missed = agrees ? 0 : parent.missed + 1;
    this.ranges.extend(store, parent.ranges, symbol);
  }

  /**
   * Moves the cursor to the best-aligned match, so that copying resumes after an edit. Idempotent.
   */
  realign(matches: Matches): void {
    let best = -1;
    let bestScore = MIN_ALIGNMENT;
    for (let i = 0; i < matches.count; i++) {
      const score = this.alignment(matches.places[i], matches.lengths[i]);
      if (score <= bestScore) continue;
      best = i;
      bestScore = score;
    }
    if (best < 0 || (matches.places[best] === this.cursor && !this.missed)) return;
    this.cursor = matches.places[best];
    this.run = matches.lengths[best];
    this.missed = 0;
  }

  /**
   * Scores a match as a position to copy from. It favours long ones, and ones just past the cursor.
   */
  alignment(place: i32, length: i32): f32 {
    const distance = place >= this.cursor ? place - this.cursor : 4 * (this.cursor - place);
    return <f32>length - 0.6 * logOnePlus(distance);
  }

  free(): void {
    heap.free(changetype<usize>(this.ranges));
    heap.free(changetype<usize>(this));
  }
}

function emptyRanges(): Ranges {
  const ranges = changetype<Ranges>(heap.alloc(RANGES_BYTES));
  ranges.count = 0;
  return ranges;
}
