/** Splits and batches texts, to sizes that can be sent or tokenized at once. */

/**
 * Splits text into pieces of at most `maxLength`, at a line end where possible and never inside a
 * surrogate pair. Empty text gives no pieces.
 */
export function splitText(text: string, maxLength: number): string[] {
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

/**
 * Groups texts into batches of at most `maxLength` characters and `maxCount` texts. A longer text
 * is a batch of its own.
 */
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
