import { isAllowed, type TokenMask } from "../../core/grammar/grammar.ts";
import { Instance, PAGE_BYTES, STATICS } from "./bindings.ts";
import { type Image, MARGIN_BYTES } from "./image.ts";

/** A compiled grammar and a position in it, as plain data that any `Parser` of one image can load. */
export interface ParserState {
  /** The address of its `LlgMatcher`. */
  matcher: number;
  /** The statics, and then the heap. */
  bytes: Uint8Array;
}

const MAX_STATE_BYTES = 32 * 2 ** 20;
const STATIC_BYTES = STATICS.end - STATICS.start;

/** A fault in a grammar, or a limit that it reached. Any other error is a fault in the library. */
export class GrammarError extends Error {}

/**
 * An instance of llguidance, which holds one grammar at a time. Discard it after any error: a
 * matcher that fails releases the trie, and a trap leaves the stack pointer where it was.
 */
export class Parser {
  readonly #image: Image;
  readonly #instance: Instance;
  readonly #empty: ParserState;
  #matcher = 0;

  constructor(image: Image) {
    const instance = new Instance(image.module);
    instance.api.memory.grow((image.memoryBytes - instance.memoryBytes) / PAGE_BYTES);
    for (const { address, bytes } of image.blocks) instance.view(address, bytes.length).set(bytes);
    this.#image = image;
    this.#instance = instance;
    this.#empty = this.save();
  }

  /** Replaces the grammar that it holds. */
  compile(lark: string): void {
    const instance = this.#instance;
    this.load(this.#empty);
    const [type, grammar] = [instance.writeString("lark"), instance.writeString(lark)];
    this.#matcher = instance.api.llg_new_matcher(this.#image.init, type, grammar);
    // Some faults show only in the first mask.
    this.computeMask();
  }

  load({ matcher, bytes }: ParserState): void {
    const heap = bytes.subarray(STATIC_BYTES);
    this.#instance.view(STATICS.start, STATIC_BYTES).set(bytes.subarray(0, STATIC_BYTES));
    this.#instance.view(this.#image.heap.start, heap.length).set(heap);
    this.#matcher = matcher;
  }

  /** Copies its state out, into the buffer that `allocate` gives for that size. */
  save(allocate = (size: number): Uint8Array => new Uint8Array(size)): ParserState {
    const size = this.measure();
    const bytes = allocate(size);
    bytes.set(this.#instance.view(STATICS.start, STATIC_BYTES));
    bytes.set(this.#instance.view(this.#image.heap.start, size - STATIC_BYTES), STATIC_BYTES);
    return { matcher: this.#matcher, bytes };
  }

  /** The size of its state. Throws if that is over the limit. */
  measure(): number {
    const { heap, memoryBytes } = this.#image;
    // The used heap ends at the address from which all the rest can be allocated at once.
    const end = this.#probe((heap.end - heap.start) / 2);
    const size = STATIC_BYTES + end + MARGIN_BYTES - heap.start;
    const fits = size <= MAX_STATE_BYTES && this.#probe(heap.end - end) === end;
    if (fits && this.#instance.memoryBytes === memoryBytes) return size;
    throw new GrammarError(`it needs more than ${MAX_STATE_BYTES / 2 ** 20} MB`);
  }

  computeMask(): TokenMask {
    const { api } = this.#instance;
    const { mask: output, endTokens } = this.#image;
    this.#check(api.llg_matcher_compute_mask_into(this.#matcher, output.address, 4 * output.words));
    const mask = new Uint32Array(api.memory.buffer, output.address, output.words).slice();
    if (isAllowed(mask, endTokens[0]!))
      for (const token of endTokens) mask[token >>> 5]! |= 1 << (token & 31);
    return mask;
  }

  consume(tokens: readonly number[]): void {
    const { api } = this.#instance;
    for (const token of tokens) this.#check(api.llg_matcher_consume_token(this.#matcher, token));
  }

  rollBack(count: number): void {
    if (count > 0) this.#check(this.#instance.api.llg_matcher_rollback(this.#matcher, count));
  }

  /** The address at which the allocator would put `size` bytes. */
  #probe(size: number): number {
    const address = this.#instance.allocate(size);
    this.#instance.free(address, size);
    return address;
  }

  #check(status: number): void {
    if (status >= 0) return;
    const instance = this.#instance;
    throw new GrammarError(instance.readString(instance.api.llg_matcher_get_error(this.#matcher)));
  }
}
