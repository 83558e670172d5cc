import { positionKey } from "../noise";
import { Span } from "../span";
import { Context } from "./context";
import { MAX_STORE_ORDER, SEPARATOR } from "./limits";
import { Store } from "./store";
import { Text } from "./text";
import { WEIGHT_COUNT } from "./weights";

/** The drafter's state for one sequence. Sequences share no state that they can change. */
@unmanaged
export class Sequence {
  text: Text = new Text();
  outputStart: i32;
  /** The context at the end of the committed text, and the one before it. */
  root: Context = new Context();
  beforeRoot: Context = new Context();
  weights: Span<f32> = Span.allocate<f32>(2 * WEIGHT_COUNT);
  store: Store = changetype<Store>(0);
  storeVersion: i32 = -1;
  temperature: f32;
  noiseKey: u64;

  /** Returns the sampler's noise key for a position in the text. */
  noiseKeyAt(place: i32): u64 {
    return positionKey(this.noiseKey, place - this.outputStart);
  }

  advance(symbol: i32): void {
    this.swapRoots();
    this.root.extend(this.beforeRoot, this.text, this.store, symbol);
    this.text.push(symbol);
  }

  /**
   * Repeats the datastore lookups if the segments have changed. The output is looked up as if it
   * began a document, without the prompt, because that is how answers are stored.
   */
  refreshRanges(): void {
    if (this.storeVersion === this.store.version) return;
    this.storeVersion = this.store.version;
    const end = this.text.length;
    this.root.ranges.count = 0;
    for (let at = max(this.outputStart - 1, end - MAX_STORE_ORDER - 1); at < end; at++) {
      const symbol = at < this.outputStart ? SEPARATOR : this.text.symbols[at];
      const spare = this.beforeRoot.ranges;
      this.beforeRoot.ranges = this.root.ranges;
      this.root.ranges = spare;
      spare.extend(this.store, this.beforeRoot.ranges, symbol);
    }
  }

  free(): void {
    this.text.symbols.free();
    this.text.frequent.free();
    heap.free(changetype<usize>(this.text));
    this.root.free();
    this.beforeRoot.free();
    this.weights.free();
    heap.free(changetype<usize>(this));
  }

  private swapRoots(): void {
    const spare = this.beforeRoot;
    this.beforeRoot = this.root;
    this.root = spare;
  }
}
