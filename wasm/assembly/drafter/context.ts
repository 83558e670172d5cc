import { logOnePlus } from "./math";
import { RANGES_BYTES, Ranges, Store } from "./store";
import { Matches, Text } from "./text";

/** A match must score this much to move the cursor: two symbols nearby, or more from afar. */
const MIN_ALIGNMENT: f32 = 1.0;

/** What is known at one point of the text, committed or drafted. */
@unmanaged
export class Context {
  /** The position of the next symbol. */
  end: i32;
  ranges: Ranges = emptyRanges();
  /** The place in the prediction or the prompt that the output is copying from. */
  cursor: i32;
  /** How many symbols have agreed with the cursor, and how many have gone by since one did. */
  run: i32;
  missed: i32;

  extend(parent: Context, text: Text, store: Store, symbol: i32): void {
    const agrees = text.symbols[parent.cursor] === symbol && parent.cursor < parent.end;
    this.end = parent.end + 1;
    this.cursor = parent.cursor + <i32>agrees;
    this.run = agrees ? (parent.missed ? 1 : parent.run + 1) : parent.run;
    this.missed = agrees ? 0 : parent.missed + 1;
    this.ranges.extend(store, parent.ranges, symbol);
  }

  /** Finds the place again after an edit. Doing so twice changes nothing. */
  realign(matches: Matches): void {
    let best = -1;
    let record = MIN_ALIGNMENT;
    for (let i = 0; i < matches.count; i++) {
      const score = this.alignment(matches.places[i], matches.lengths[i]);
      if (score <= record) continue;
      best = i;
      record = score;
    }
    if (best < 0 || (matches.places[best] === this.cursor && !this.missed)) return;
    this.cursor = matches.places[best];
    this.run = matches.lengths[best];
    this.missed = 0;
  }

  /** Long matches score well, and so do those a little way past the cursor. */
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
