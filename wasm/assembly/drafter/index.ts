/** The drafter's exports. `wasm/drafter.ts` is their typed binding. */
import { sequenceKey } from "../noise";
import { HINTS, MAX_NODES, SEPARATOR } from "./limits";
import { initialiseGates } from "./mixture";
import { learn } from "./predict";
import { initialiseRanker } from "./ranker";
import { Sequence } from "./sequence";
import { Store } from "./store";
import { grow, output } from "./tree";
import { WEIGHT_COUNT } from "./weights";

export * from "./suffix-sort";

export function allocate(bytes: usize): usize {
  return heap.alloc(bytes);
}

export function free(address: usize): void {
  heap.free(address);
}

export function createStore(): Store {
  return new Store();
}

export function clearStore(store: Store): void {
  store.count = 0;
  store.version++;
}

/** `cache` is zeroed memory for `slots` searches, which stays with the segment. */
export function addSegment(store: Store, text: usize, length: i32, cache: usize, slots: i32): void {
  const segment = store.at(store.count++);
  segment.text = text;
  segment.suffixes = text + <usize>length * 3;
  segment.length = length;
  segment.cache = cache;
  segment.cacheSlots = slots;
  store.version++;
}

export function freeStore(store: Store): void {
  heap.free(store.segments);
  heap.free(changetype<usize>(store));
}

export function createSequence(store: Store, seed: f64, choice: i32, temperature: f32): Sequence {
  const sequence = new Sequence();
  sequence.store = store;
  sequence.noiseKey = sequenceKey(seed, choice);
  sequence.temperature = temperature;
  initialiseGates(sequence.weights);
  initialiseRanker(sequence.weights);
  return sequence;
}

export function freeSequence(sequence: Sequence): void {
  sequence.free();
}

export function reserve(sequence: Sequence, tokens: i32): void {
  sequence.text.reserve(tokens);
}

/** Appends a token of the prediction or the prompt. The token -1 separates the two. */
export function addInput(sequence: Sequence, token: i32): void {
  if (!sequence.root.cursor) sequence.root.cursor = sequence.text.length;
  sequence.text.push(token < 0 ? SEPARATOR : token + 1);
  sequence.root.end = sequence.outputStart = sequence.text.length;
}

/** Appends a committed token. If `learns` is set, it first takes a gradient step on that token. */
export function commit(sequence: Sequence, token: i32, learns: bool): void {
  sequence.refreshRanges();
  if (learns) learn(sequence, token + 1);
  sequence.advance(token + 1);
}

/** Records one of the target's top tokens for the last committed position. */
export function hint(sequence: Sequence, rank: i32, token: i32, probability: f32): void {
  const packed = ((token + 1) << 8) | min(<i32>(probability * 256), 255);
  if (rank < HINTS) sequence.text.hints[(sequence.text.length - 1) * HINTS + rank] = packed;
}

/** Builds a draft tree at `draftAddress()`, and returns its number of nodes. */
export function draft(sequence: Sequence, maxNodes: i32, minAcceptProb: f32, minNodes: i32): i32 {
  sequence.refreshRanges();
  return grow(sequence, min(maxNodes, MAX_NODES), minAcceptProb, minNodes);
}

/** How often the last `order` tokens of the output occur in the datastore. */
export function occurrences(sequence: Sequence, order: i32): i32 {
  sequence.refreshRanges();
  return sequence.root.ranges.sizeAt(order);
}

export function draftAddress(): usize {
  return output.getAddress(0);
}

export function weightsAddress(sequence: Sequence): usize {
  return sequence.weights.getAddress(0);
}

export function weightsBytes(): i32 {
  return 2 * WEIGHT_COUNT * 4;
}
