/**
 * Builds llguidance's token trie once, and captures the memory that holds it. Instances that are
 * made from one image have it at the same addresses, so a parser can be copied between them.
 *
 *     | stack, constants | statics | the trie, with no free space | the parser's heap |
 *
 * A parser is the statics and the used part of the heap. It changes nothing else but reference
 * counts and statistics.
 */
import type { Vocabulary } from "../../core/scheduler/model.ts";
import { Instance, loadModule, STATICS } from "./bindings.ts";

/** It can be passed between threads. */
export interface Image {
  module: WebAssembly.Module;
  memoryBytes: number;
  /** The memory that is in use, from the statics on. */
  blocks: { address: number; bytes: Uint8Array }[];
  heap: { start: number; end: number };
  /** The address of an `LlgConstraintInit`. */
  init: number;
  /** Where masks are written. */
  mask: { address: number; words: number };
  /** The library knows only the first. */
  endTokens: number[];
}

interface Range {
  start: number;
  end: number;
}

/** It takes address space, and only what a parser touches takes memory. */
const HEAP_BYTES = 128 * 2 ** 20;
/** The allocator keeps a header of this size before each allocation. */
const HEADER_BYTES = 8;
/** The allocator's bookkeeping is at most this far from either end of its free space. */
export const MARGIN_BYTES = 256;
/** llguidance tells a special token from text by this first byte, which UTF-8 never has. */
const SPECIAL_PREFIX = 0xff;
/**
 * Where a grammar allows any text that matches one of these, its tokens are allowed without being
 * visited. They leave out what ends a JSON string, and the characters that markers start with.
 */
const PLAIN_CHARACTER = String.raw`[^"\\\x00-\x1F\x7F<\[]`;
const SLICES = [`${PLAIN_CHARACTER}{1,12}`, `${PLAIN_CHARACTER}+`];
const CONSTRAINT_INIT = { bytes: 56, stderrLevel: 8, verboseErrors: 53 };
const ERROR_BYTES = 256;

export function buildImage(vocabulary: Vocabulary): Image {
  const module = loadModule();
  const instance = new Instance(module);
  const tokens = Array.from({ length: vocabulary.size }, (_, token) => token);
  const endTokens = tokens.filter((token) => vocabulary.endsText(token));
  const pieces = tokens.map((token) => spellToken(vocabulary, token));

  const init = instance.allocate(CONSTRAINT_INIT.bytes);
  instance.api.llg_constraint_init_set_defaults(init, buildTrie(instance, pieces, endTokens[0]!));
  // Warnings and verbose errors would quote a tenant's text.
  instance.view(init + CONSTRAINT_INIT.stderrLevel, 4).fill(0);
  instance.view(init + CONSTRAINT_INIT.verboseErrors, 1).fill(0);
  const words = Math.ceil(vocabulary.size / 32);
  const mask = { address: instance.allocate(4 * words), words };

  const start = instance.allocate(HEAP_BYTES);
  const unused = fillFreeSpace(instance, start);
  instance.free(start, HEAP_BYTES);
  const { memoryBytes } = instance;
  unused.push({ start: start + MARGIN_BYTES, end: memoryBytes - MARGIN_BYTES });
  const blocks = copyAround(instance, unused);
  const heap = { start: start - HEADER_BYTES, end: start + HEAP_BYTES };
  return { module, memoryBytes, blocks, heap, init, mask, endTokens };
}

/** The bytes that llguidance knows a token by. It never allows one that has none. */
function spellToken(vocabulary: Vocabulary, token: number): Uint8Array {
  const bytes = vocabulary.bytesOf(token);
  if (vocabulary.isSpecial(token) || vocabulary.endsText(token))
    return Uint8Array.of(SPECIAL_PREFIX, ...(bytes.length > 0 ? bytes : Buffer.from(`<${token}>`)));
  return bytes[0] === SPECIAL_PREFIX ? new Uint8Array() : bytes;
}

/** Returns the address of an `LlgTokenizer`. */
function buildTrie(instance: Instance, pieces: Uint8Array[], endToken: number): number {
  const slices = SLICES.map((slice) => instance.writeString(slice));
  // The fields of `LlgTokenizerInit`. Without a tokenizer to call, the library allows every way to
  // spell a text in tokens, and leaves the choice to the model.
  const fields = {
    vocabSize: pieces.length,
    endToken,
    lengths: instance.write(Uint32Array.from(pieces, (piece) => piece.length)),
    bytes: instance.write(Buffer.concat(pieces)),
    tokenizerJson: 0,
    assumesString: 0,
    tokenize: 0,
    tokenizesGreedily: 1,
    userData: 0,
    slices: instance.write(Uint32Array.of(...slices, 0)),
  };
  const init = instance.write(Uint32Array.from(Object.values(fields)));
  const error = instance.allocate(ERROR_BYTES);
  const tokenizer = instance.api.llg_new_tokenizer(init, error, ERROR_BYTES);
  if (tokenizer === 0) throw new Error(`llguidance: ${instance.readString(error)}`);
  return tokenizer;
}

/** Allocates all free space below `limit`, so that nothing will be put there, and returns it. */
function fillFreeSpace(instance: Instance, limit: number): Range[] {
  const filled: Range[] = [];
  for (let size = HEAP_BYTES / 8; size >= 1; ) {
    const start = instance.allocate(size);
    if (start < limit) filled.push({ start, end: start + size });
    else {
      instance.free(start, size);
      size >>= 1;
    }
  }
  return filled.sort((a, b) => a.start - b.start);
}

/** Copies the memory between `unused` ranges, which are in order. */
function copyAround(instance: Instance, unused: readonly Range[]): Image["blocks"] {
  const starts = [STATICS.start, ...unused.map((range) => range.end)];
  return starts.map((address, i) => {
    const end = unused[i]?.start ?? instance.memoryBytes;
    return { address, bytes: instance.view(address, end - address).slice() };
  });
}
