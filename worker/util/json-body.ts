/** Reads a JSON body. Its size and shape are bounded before any of it is parsed. */
import { concat } from "../../core/protocol/codec.ts";
import { OutriderError } from "../../core/protocol/errors.ts";

export const MAX_BODY_BYTES = 4 * 2 ** 20;
export const MAX_NESTING = 32;
/** Limits objects, arrays and fields together: parsed, each takes far more than its few bytes. */
export const MAX_STRUCTURES = 100_000;

export async function readBody(request: Request): Promise<Uint8Array> {
  const tooLarge = (): OutriderError =>
    new OutriderError("request_too_large", `The body is over ${MAX_BODY_BYTES} bytes.`);
  if (Number(request.headers.get("content-length")) > MAX_BODY_BYTES) throw tooLarge();
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of request.body?.values({ preventCancel: true }) ?? []) {
    size += chunk.length;
    if (size > MAX_BODY_BYTES) throw tooLarge();
    chunks.push(chunk);
  }
  return concat(chunks);
}

/** Parses a body. An empty body counts as an empty object. */
export function parseJson(bytes: Uint8Array): unknown {
  if (bytes.length === 0) return {};
  checkShape(bytes);
  let text: string;
  try {
    text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: false }).decode(bytes);
  } catch {
    throw new OutriderError("invalid_request", "The body is not valid UTF-8.");
  }
  try {
    return JSON.parse(text);
  } catch (error) {
    const where = /at position \d+/.exec(String(error))?.[0];
    const message = `The body is not valid JSON${where ? ` ${where}` : ""}.`;
    throw new OutriderError("invalid_request", message);
  }
}

const [QUOTE, BACKSLASH, COLON, ...BRACKETS] = new TextEncoder().encode('"\\:[{]}');
const [OPEN_ARRAY, OPEN_OBJECT, CLOSE_ARRAY, CLOSE_OBJECT] = BRACKETS;

/** Throws if the JSON is nested too deeply or has too many structures, without parsing it. */
function checkShape(bytes: Uint8Array): void {
  let [depth, structures, inString] = [0, 0, false];
  for (let i = 0; i < bytes.length; i++) {
    const byte = bytes[i];
    if (byte === QUOTE) inString = !inString;
    else if (inString) i += Number(byte === BACKSLASH);
    else if (byte === CLOSE_ARRAY || byte === CLOSE_OBJECT) depth--;
    else if (byte === COLON) structures++;
    else if (byte === OPEN_ARRAY || byte === OPEN_OBJECT) {
      structures++;
      if (++depth <= MAX_NESTING) continue;
      throw new OutriderError("invalid_request", `The body is nested over ${MAX_NESTING} deep.`);
    }
  }
  if (structures <= MAX_STRUCTURES) return;
  const message = `The body has over ${MAX_STRUCTURES} objects, arrays and fields.`;
  throw new OutriderError("request_too_large", message);
}
