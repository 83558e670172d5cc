/** Cuts and gathers texts to a size that can be sent or tokenized at once. */

/** Cuts at a line's end where there is one, and never inside a character. Empty text gives none. */
export function piecesOf(text: string, maxLength: number): string[] {
  const pieces: string[] = [];
  for (let start = 0; start < text.length; ) {
    let piece = text.slice(start, start + maxLength);
    if (start + piece.length < text.length) {
      const wholeCharacters = piece.replace(/[\uD800-\uDBFF]$/, "");
      piece = piece.slice(0, piece.lastIndexOf("\n") + 1) || wholeCharacters || piece;
    }
    pieces.push(piece);
    start += piece.length;
  }
  return pieces;
}

export function* batchTexts(
  texts: Iterable<string>,
  maxLength: number,
  maxCount = Number.POSITIVE_INFINITY,
): Generator<string[]> {
  let [batch, length] = [[] as string[], 0];
  for (const text of texts) {
    if (batch.length > 0 && (length + text.length > maxLength || batch.length === maxCount)) {
      yield batch;
      [batch, length] = [[], 0];
    }
    batch.push(text);
    length += text.length;
  }
  if (batch.length > 0) yield batch;
}
