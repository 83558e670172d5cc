/** Predicts the next symbol, and learns from the symbol that was committed. */

import { candidateFor, reset } from "./candidate-table";
import { Context } from "./context";
import { countInText, gather } from "./evidence";
import { addGateGradient, mix } from "./mixture";
import { addRankerGradient, rank } from "./ranker";
import { Sequence } from "./sequence";
import { ascend } from "./weights";

/** Predicts what follows `context`. The result is in the ranker's `shortlist` and `acceptProbs`. */
export function predict(sequence: Sequence, context: Context, parent: Context): void {
  reset();
  gather(sequence.text, context, parent);
  mix(sequence.weights);
  rank(sequence, context);
}

/** Takes one gradient step towards `symbol`, which is about to be committed. */
export function learn(sequence: Sequence, symbol: i32): void {
  predict(sequence, sequence.root, sequence.beforeRoot);
  const actual = candidateFor(symbol);
  if (!actual) return;
  countInText(sequence.text, actual);
  addGateGradient(actual);
  addRankerGradient(sequence.weights, actual);
  ascend(sequence.weights);
}
