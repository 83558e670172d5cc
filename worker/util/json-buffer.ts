/**
 * JSON that is written as its parts arrive. As objects, log-probabilities take five times the memory
 * of their JSON, so an unstreamed reply keeps only the JSON.
 */
const CHUNK_LENGTH = 2 ** 13;
/** A short string's overhead is many times its length, so this many are joined into one. */
const MAX_PENDING = 32;
const encoder = new TextEncoder();

/** A JSON string or array that is appended to, and kept in encoded form. */
export class JsonBuffer {
  readonly #isList: boolean;
  readonly #chunks: Uint8Array[] = [];
  #pending: string[] = [];
  #pendingLength = 0;
  #isEmpty = true;

  constructor(kind: "string" | "list") {
    this.#isList = kind === "list";
  }

  get isEmpty(): boolean {
    return this.#isEmpty;
  }

  /** Adds text to a string, or items to a list. Returns the size of their JSON. */
  append(more: string | readonly unknown[]): number {
    if (more.length === 0) return 0;
    const json = (this.#isList && !this.#isEmpty ? "," : "") + JSON.stringify(more).slice(1, -1);
    this.#isEmpty = false;
    this.#pending.push(json);
    if (this.#pending.length > MAX_PENDING) this.#pending = [this.#pending.join("")];
    this.#pendingLength += json.length;
    if (this.#pendingLength < CHUNK_LENGTH) return json.length;

    const chunk = encoder.encode(this.#pending.join(""));
    const multibyteExtra = chunk.length - this.#pendingLength;
    this.#chunks.push(chunk);
    [this.#pending, this.#pendingLength] = [[], 0];
    return json.length + multibyteExtra;
  }

  /** Yields the JSON in parts, and releases the memory of each as it goes. */
  *drain(): Generator<string | Uint8Array> {
    yield this.#isList ? "[" : '"';
    while (this.#chunks.length > 0) yield this.#chunks.shift()!;
    yield this.#pending.join("") + (this.#isList ? "]" : '"');
  }
}

/** JSON text that is written as it is, so that its numbers keep every digit. */
export class RawJson {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

/** Encodes a value that may contain `JsonBuffer`s and `RawJson` as JSON, in chunks. */
export function* encodeJson(value: unknown): Generator<Uint8Array> {
  let text = "";
  for (const part of serialize(value)) {
    if (typeof part === "string") text += part;
    if (typeof part === "string" && text.length < CHUNK_LENGTH) continue;
    if (text) yield encoder.encode(text);
    text = "";
    if (typeof part !== "string") yield part;
  }
  if (text) yield encoder.encode(text);
}

function* serialize(value: unknown): Generator<string | Uint8Array> {
  if (value instanceof JsonBuffer) return yield* value.drain();
  if (value instanceof RawJson) return yield value.text;
  if (typeof value !== "object" || value === null) return yield JSON.stringify(value);
  const isList = Array.isArray(value);
  const entries = Object.entries(value).filter(([, item]) => item !== undefined);
  yield isList ? "[" : "{";
  for (const [i, [key, item]] of entries.entries()) {
    yield (i > 0 ? "," : "") + (isList ? "" : `${JSON.stringify(key)}:`);
    yield* serialize(item);
  }
  yield isList ? "]" : "}";
}
