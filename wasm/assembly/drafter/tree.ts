/**
 * Builds a draft tree best first. A node's acceptance probability is its parent's times its own
 * conditional probability. So nodes are produced in falling order of probability, and the first n
 * of them are the best tree of n nodes.
 */
import { Span } from "../span";
import { symbols } from "./candidate-table";
import { Context } from "./context";
import { MAX_NODES } from "./limits";
import { predict } from "./predict";
import { acceptProbs, SHORTLIST, shortlist, shortlisted } from "./ranker";
import { Sequence } from "./sequence";

/** The draft, for the host: MAX_NODES tokens, then their parents, then their probabilities. */
export const output = Span.allocate<i32>(3 * MAX_NODES);
const tokens = output;
const parents = output.from(MAX_NODES);
const nodeProbs = changetype<Span<f32>>(output.from(2 * MAX_NODES));

// These have a row for the root, and then one for each node.
const contexts = Span.allocate<Context>(MAX_NODES + 1);
const childSymbols = Span.allocate<i32>((MAX_NODES + 1) * SHORTLIST);
/** A child's probability is set to zero once it has been added to the tree. */
const childProbs = Span.allocate<f32>((MAX_NODES + 1) * SHORTLIST);
const bestChildren = Span.allocate<i32>(MAX_NODES + 1);
for (let row = 1; row <= MAX_NODES; row++) contexts[row] = new Context();

/**
 * Adds nodes until there are `maxNodes`, or there are `minNodes` and no other is above
 * `minAcceptProb`. Returns their number.
 */
export function grow(sequence: Sequence, maxNodes: i32, minAcceptProb: f32, minNodes: i32): i32 {
  contexts[0] = sequence.root;
  expand(sequence, 0, sequence.beforeRoot, 1);
  for (let node = 0; node < maxNodes; node++) {
    let row = 0;
    for (let other = 1; other <= node; other++) {
      if (childProbs[bestChildren[other]] > childProbs[bestChildren[row]]) row = other;
    }
    const child = bestChildren[row];
    if (!(childProbs[child] > (node < minNodes ? 0 : minAcceptProb))) return node;

    tokens[node] = childSymbols[child] - 1;
    parents[node] = row - 1;
    nodeProbs[node] = childProbs[child];
    childProbs[child] = 0;
    findBestChild(row);
    if (node + 1 < maxNodes) enter(sequence, node);
  }
  return maxNodes;
}

/** Writes the path to a new node after the text, and predicts that node's children. */
function enter(sequence: Sequence, node: i32): void {
  const parent = contexts[parents[node] + 1];
  for (let on = node, at = parent.end; on >= 0; on = parents[on], at--) {
    sequence.text.symbols[at] = tokens[on] + 1;
  }
  contexts[node + 1].extend(parent, sequence.text, sequence.store, tokens[node] + 1);
  expand(sequence, node + 1, parent, nodeProbs[node]);
}

function expand(sequence: Sequence, row: i32, parent: Context, acceptProb: f32): void {
  predict(sequence, contexts[row], parent);
  for (let i = 0; i < SHORTLIST; i++) {
    childSymbols[row * SHORTLIST + i] = symbols[shortlist[i]];
    childProbs[row * SHORTLIST + i] = i < shortlisted ? acceptProb * acceptProbs[i] : 0;
  }
  findBestChild(row);
}

function findBestChild(row: i32): void {
  let best = row * SHORTLIST;
  for (let child = best + 1; child < (row + 1) * SHORTLIST; child++) {
    if (childProbs[child] > childProbs[best]) best = child;
  }
  bestChildren[row] = best;
}
