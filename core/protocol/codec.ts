/** Frames as bytes: a 32-bit big-endian length, then standard msgpack with snake_case keys. */
import { Packr } from "msgpackr";
import type { z } from "zod";

export const MAX_FRAME_BYTES = 8 * 2 ** 20;
const HEADER_BYTES = 4;
const MAX_DEPTH = 12;
const MAX_MEMOIZED = { keys: 512, keyLength: 32 };

const packr = new Packr({ useRecords: false, mapsAsObjects: true });

const snakeCaseKey = memoized(toSnakeCase);
const camelCaseKey = memoized(toCamelCase);

export class FrameError extends Error {
  override name = "FrameError";
}

export class FrameTooLargeError extends FrameError {}

/** Throws for a frame that its receiver would refuse for its size. */
export function encodeFrame(frame: object): Uint8Array {
  const body = packr.pack(renameKeys(frame, snakeCaseKey, 0));
  checkSize(body.length);
  const bytes = new Uint8Array(HEADER_BYTES + body.length);
  new DataView(bytes.buffer).setUint32(0, body.length);
  bytes.set(body, HEADER_BYTES);
  return bytes;
}

export function concat(chunks: readonly Uint8Array[]): Uint8Array {
  if (chunks.length === 1) return chunks[0]!;
  const bytes = new Uint8Array(chunks.reduce((size, chunk) => size + chunk.length, 0));
  let at = 0;
  for (const chunk of chunks) {
    bytes.set(chunk, at);
    at += chunk.length;
  }
  return bytes;
}

/** Turns a byte stream, cut anywhere, back into frames. After an error it is of no further use. */
export class FrameDecoder<T> {
  readonly #schema: z.ZodType<T> | undefined;
  #chunks: Uint8Array[] = [];
  #size = 0;
  #needed = HEADER_BYTES;

  /** Only frames from our own objects may go without a schema. */
  constructor(schema?: z.ZodType<T>) {
    this.#schema = schema;
  }

  push(chunk: Uint8Array): T[] {
    this.#chunks.push(chunk);
    this.#size += chunk.length;
    if (this.#size < this.#needed) return [];

    const frames: T[] = [];
    let rest = concat(this.#chunks);
    for (this.#needed = sizeOfNext(rest); rest.length >= this.#needed; ) {
      frames.push(this.#decode(rest.subarray(HEADER_BYTES, this.#needed)));
      rest = rest.subarray(this.#needed);
      this.#needed = sizeOfNext(rest);
    }
    this.#chunks = rest.length > 0 ? [rest] : [];
    this.#size = rest.length;
    return frames;
  }

  end(): void {
    if (this.#size > 0) throw new FrameError("The stream ended in the middle of a frame.");
  }

  #decode(body: Uint8Array): T {
    let value: unknown;
    try {
      value = renameKeys(packr.unpack(body), camelCaseKey, 0);
    } catch (error) {
      // The decoder's own message may quote the frame, and so a user's text.
      throw error instanceof FrameError ? error : new FrameError("A frame is not valid msgpack.");
    }
    return this.#schema ? checkFrame(this.#schema, value) : (value as T);
  }
}

export function checkFrame<T>(schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const { path, message } = result.error.issues[0]!;
  throw new FrameError(`Bad frame: ${toSnakeCase(path.join(".")) || "top level"}: ${message}`);
}

function sizeOfNext(bytes: Uint8Array): number {
  if (bytes.length < HEADER_BYTES) return HEADER_BYTES;
  const size = new DataView(bytes.buffer, bytes.byteOffset).getUint32(0);
  checkSize(size);
  return HEADER_BYTES + size;
}

function checkSize(size: number): void {
  if (size <= MAX_FRAME_BYTES) return;
  throw new FrameTooLargeError(`A frame of ${size} bytes is over the limit of ${MAX_FRAME_BYTES}.`);
}

export function toSnakeCase(key: string): string {
  return key.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

function toCamelCase(key: string): string {
  return key.replace(/_([a-z])/g, (_, letter: string) => letter.toUpperCase());
}

/** Frames use few keys, and one with scores uses them thousands of times. */
function memoized(rename: (key: string) => string): (key: string) => string {
  const known = new Map<string, string>();
  return (key) => {
    let renamed = known.get(key);
    if (renamed !== undefined) return renamed;
    renamed = rename(key);
    if (known.size < MAX_MEMOIZED.keys && key.length <= MAX_MEMOIZED.keyLength)
      known.set(key, renamed);
    return renamed;
  };
}

/** A copy with its keys in snake_case, for JSON that other programs read. */
export function withSnakeCaseKeys(value: object): unknown {
  return renameKeys(value, toSnakeCase, 0);
}

function renameKeys(value: unknown, rename: (key: string) => string, depth: number): unknown {
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return value;
  if (depth > MAX_DEPTH) throw new FrameError("A frame is nested too deeply.");
  if (Array.isArray(value)) {
    return typeof value[0] === "number"
      ? value
      : value.map((x) => renameKeys(x, rename, depth + 1));
  }
  const renamed: Record<string, unknown> = {};
  for (const [key, item] of Object.entries(value)) {
    if (item !== undefined) renamed[rename(key)] = renameKeys(item, rename, depth + 1);
  }
  return renamed;
}
