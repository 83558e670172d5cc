/** Decides how many nodes a sequence gets ahead of the others, because it is behind (AdaServe). */

/** This bounds what one deadline can cost the rest of the batch. */
const MAX_OWED = 8;

/**
 * `chances` are in falling order. `ownPrice` is a node's time as a share of the step's: a node that
 * adds less than that share to the sequence's yield would only put it further behind.
 */
export function owedNodes(chances: readonly number[], needed: number, ownPrice: number): number {
  let [count, expected] = [0, 1];
  while (count < MAX_OWED && expected < needed && chances[count]! > ownPrice * expected)
    expected += chances[count++]!;
  return count;
}
