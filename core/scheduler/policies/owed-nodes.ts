/** This bounds what one deadline can cost the rest of the batch. */
const MAX_OWED = 8;

/**
 * Decides how many draft nodes a sequence is guaranteed because it is behind its deadline
 * (AdaServe): enough that it can expect `needed` tokens from the step.
 *
 * `acceptProbs` are in falling order. `nodeShare` is a node's time as a share of the step's. A node
 * that adds less than that share to the sequence's tokens would only put it further behind.
 */
export function owedNodes(
  acceptProbs: readonly number[],
  needed: number,
  nodeShare: number,
): number {
  let [count, expected] = [0, 1];
  while (count < MAX_OWED && expected < needed && acceptProbs[count]! > nodeShare * expected)
    expected += acceptProbs[count++]!;
  return count;
}
