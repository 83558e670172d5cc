/** Tokenizes only the end of a prompt that is to be truncated, since the rest may be megabytes. */
import type { Piece } from "./special-tokens.ts";

/** Tokens near a cut may differ from those of the whole text, so this many more are made. */
const MARGIN_TOKENS = 1024;
/** A generous first guess. It doubles until the tail has enough tokens. */
const CHARACTERS_PER_TOKEN = 6;

/**
 * Returns tokens whose last `count` are the prompt's, or else all of the prompt's. They can differ
 * from those of the whole text only within one word that is longer than the margin.
 */
export function encodeTail(
  pieces: readonly Piece[],
  count: number,
  encode: (pieces: readonly Piece[]) => number[],
): number[] {
  const wanted = count + MARGIN_TOKENS;
  for (let length = wanted * CHARACTERS_PER_TOKEN; ; length *= 2) {
    const tail = takeTail(pieces, length);
    const tokens = encode(tail ?? pieces);
    if (!tail || tokens.length >= wanted) return tokens;
  }
}

/** The last `length` characters, where a token counts as one. Undefined if there are no more. */
function takeTail(pieces: readonly Piece[], length: number): Piece[] | undefined {
  let left = length;
  for (let i = pieces.length - 1; i >= 0; i--) {
    const piece = pieces[i]!;
    left -= typeof piece === "string" ? piece.length : 1;
    if (left >= 0) continue;
    const part = typeof piece === "string" ? piece.slice(-left).toWellFormed() : "";
    return [part, ...pieces.slice(i + 1)];
  }
  return undefined;
}
