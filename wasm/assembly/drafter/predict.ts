/** One next-symbol prediction, and one lesson from the symbol that really came. */
import { Context } from "./context";
import { countInText, gather } from "./evidence";
import { addGateGradient, mix } from "./mixture";
import { addRankerGradient, rank } from "./ranker";
import { Sequence } from "./sequence";
import { candidateFor, reset } from "./tally";
import { ascend } from "./weights";

/** Leaves the result in the ranker's shortlist. */
export function predict(sequence: Sequence, context: Context, parent: Context): void {
  reset();
  gather(sequence.text, context, parent);
  mix(sequence.weights);
  rank(sequence, context);
}

export function learn(sequence: Sequence, symbol: i32): void {
  predict(sequence, sequence.root, sequence.beforeRoot);
  const actual = candidateFor(symbol);
  if (!actual) return;
  countInText(sequence.text, actual);
  addGateGradient(actual);
  addRankerGradient(sequence.weights, actual);
  ascend(sequence.weights);
}
