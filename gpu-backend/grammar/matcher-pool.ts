/**
 * Runs any number of matchers on one parser. Each matcher's state is a buffer of its own, which is
 * copied into the parser for its turn. So they share the token trie, and nothing else.
 */
import type { Matcher, TokenMask } from "../../core/grammar/grammar.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Image } from "./image.ts";
import { Parser, type ParserState } from "./parser.ts";
import { explainFailure } from "./refusals.ts";

/** What the pool keeps for one matcher. */
interface Slot {
  param: string;
  saved: ParserState;
  /** What `saved` is in, once it has changed. Until then it is shared, and must not be written to. */
  buffer?: Uint8Array;
  /** The tokens that the answer has gained since `saved`. */
  unsaved: number[];
  /** The draft tokens that the parser has consumed beyond the answer. */
  path: readonly number[];
}

const MAX_POOL_BYTES = 256 * 2 ** 20;
/** A buffer has room to spare, because a state grows with its answer. */
const BUFFER_GROWTH = 1.5;

export class MatcherPool {
  /** The time spent in matchers so far. */
  busyMs = 0;
  readonly #image: Image;
  readonly #maxBytes: number;
  readonly #slots = new Set<Slot>();
  #parser: Parser | undefined;
  /** The slot whose state is in the parser. */
  #loaded: Slot | undefined;

  constructor(image: Image, maxBytes = MAX_POOL_BYTES) {
    this.#image = image;
    this.#maxBytes = maxBytes;
  }

  open(state: ParserState, param: string): Matcher {
    const slot: Slot = { param, saved: state, unsaved: [], path: [] };
    if (this.#countBytes([...this.#slots, slot]) > this.#maxBytes)
      throw new OutriderError(
        "overloaded",
        "The backend's grammars fill their memory. Try again shortly.",
      );
    this.#slots.add(slot);
    return {
      computeMask: (path) => this.#run(slot, (parser) => computeMask(parser, slot, path)),
      advance: (tokens) => this.#run(slot, (parser) => advance(parser, slot, tokens)),
      close: () => {
        this.#slots.delete(slot);
        if (this.#loaded === slot) this.#loaded = undefined;
      },
    };
  }

  #run<T>(slot: Slot, work: (parser: Parser) => T): T {
    const startedAt = performance.now();
    try {
      return work(this.#switchTo(slot));
    } catch (error) {
      this.#discardParser();
      throw explainFailure(error, slot.param);
    } finally {
      this.busyMs += performance.now() - startedAt;
    }
  }

  #switchTo(slot: Slot): Parser {
    if (this.#loaded && this.#loaded !== slot) this.#unload(this.#loaded);
    this.#parser ??= new Parser(this.#image);
    if (this.#loaded !== slot) {
      this.#parser.load(slot.saved);
      this.#parser.consume(slot.unsaved);
      this.#loaded = slot;
      slot.path = [];
    }
    return this.#parser;
  }

  /** A failure here is not that of the matcher which is coming in, so nothing is thrown. */
  #unload(slot: Slot): void {
    const parser = this.#parser!;
    try {
      moveTo(parser, slot, []);
      slot.saved = parser.save((size) => this.#reserve(slot, size));
      slot.unsaved = [];
      this.#loaded = undefined;
    } catch {
      this.#discardParser();
    }
  }

  #reserve(slot: Slot, size: number): Uint8Array {
    if (!slot.buffer || slot.buffer.length < size)
      slot.buffer = new Uint8Array(Math.ceil(BUFFER_GROWTH * size));
    return slot.buffer.subarray(0, size);
  }

  /** Nothing is lost: the next parser reaches each slot's position from its `saved` and `unsaved`. */
  #discardParser(): void {
    this.#parser = undefined;
    this.#loaded = undefined;
  }

  #countBytes(slots: readonly Slot[]): number {
    return slots.reduce((bytes, { buffer, saved }) => bytes + (buffer ?? saved.bytes).length, 0);
  }
}

function computeMask(parser: Parser, slot: Slot, path: readonly number[]): TokenMask {
  moveTo(parser, slot, path);
  return parser.computeMask();
}

function advance(parser: Parser, slot: Slot, tokens: readonly number[]): void {
  moveTo(parser, slot, tokens);
  parser.measure();
  slot.path = [];
  slot.unsaved.push(...tokens);
}

/** Rolls back to where the slot's path and `path` part, and goes on along `path`. */
function moveTo(parser: Parser, slot: Slot, path: readonly number[]): void {
  let shared = 0;
  while (shared < path.length && path[shared] === slot.path[shared]) shared++;
  parser.rollBack(slot.path.length - shared);
  parser.consume(path.slice(shared));
  slot.path = path;
}
