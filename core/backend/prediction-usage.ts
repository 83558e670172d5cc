/**
 * How many of a prediction's tokens appear, in order, in the answer: the length of their longest
 * common subsequence. It depends on the two texts alone, and not on what happened to be drafted.
 */
export function acceptedPredictionTokens(
  prediction: readonly number[],
  output: readonly number[],
): number {
  if (prediction.length === 0) return 0;
  // The bit-vector method of Crochemore et al.: each zero in `row` is one matched token.
  const places = new Map<number, bigint>();
  for (const [i, token] of output.entries()) {
    places.set(token, (places.get(token) ?? 0n) | (1n << BigInt(i)));
  }
  const all = (1n << BigInt(output.length)) - 1n;
  let row = all;
  for (const token of prediction) {
    const matched = row & (places.get(token) ?? 0n);
    if (matched) row = ((row + matched) | (row - matched)) & all;
  }
  return (row ^ all).toString(2).replaceAll("0", "").length;
}
