/**
 * Grows a draft best first. A node's chance is its parent's times its own, so nodes come out in
 * falling order of chance, and any prefix of them is the best tree of that size.
 */
import { Span } from "../span";
import { Context } from "./context";
import { MAX_NODES } from "./limits";
import { predict } from "./predict";
import { chances, SHORTLIST, shortlist, shortlisted } from "./ranker";
import { Sequence } from "./sequence";
import { symbols } from "./tally";

/** The draft, for the host: MAX_NODES tokens, then as many parents, then as many chances. */
export const output = Span.allocate<i32>(3 * MAX_NODES);
const tokens = output;
const parents = output.from(MAX_NODES);
const nodeChances = changetype<Span<f32>>(output.from(2 * MAX_NODES));

// These have a row for the root, and then one for each node.
const contexts = Span.allocate<Context>(MAX_NODES + 1);
const childSymbols = Span.allocate<i32>((MAX_NODES + 1) * SHORTLIST);
/** A child that has joined the tree has its chance set to zero. */
const childChances = Span.allocate<f32>((MAX_NODES + 1) * SHORTLIST);
const bestChildren = Span.allocate<i32>(MAX_NODES + 1);
for (let row = 1; row <= MAX_NODES; row++) contexts[row] = new Context();

export function grow(sequence: Sequence, maxNodes: i32, minChance: f32): i32 {
  contexts[0] = sequence.root;
  expand(sequence, 0, sequence.beforeRoot, 1);
  for (let node = 0; node < maxNodes; node++) {
    let row = 0;
    for (let other = 1; other <= node; other++) {
      if (childChances[bestChildren[other]] > childChances[bestChildren[row]]) row = other;
    }
    const child = bestChildren[row];
    if (!(childChances[child] > minChance)) return node;

    tokens[node] = childSymbols[child] - 1;
    parents[node] = row - 1;
    nodeChances[node] = childChances[child];
    childChances[child] = 0;
    findBestChild(row);
    if (node + 1 < maxNodes) enter(sequence, node);
  }
  return maxNodes;
}

function enter(sequence: Sequence, node: i32): void {
  const parent = contexts[parents[node] + 1];
  for (let on = node, at = parent.end; on >= 0; on = parents[on], at--) {
    sequence.text.symbols[at] = tokens[on] + 1;
  }
  contexts[node + 1].extend(parent, sequence.text, sequence.store, tokens[node] + 1);
  expand(sequence, node + 1, parent, nodeChances[node]);
}

function expand(sequence: Sequence, row: i32, parent: Context, chance: f32): void {
  predict(sequence, contexts[row], parent);
  for (let i = 0; i < SHORTLIST; i++) {
    childSymbols[row * SHORTLIST + i] = symbols[shortlist[i]];
    childChances[row * SHORTLIST + i] = i < shortlisted ? chance * chances[i] : 0;
  }
  findBestChild(row);
}

function findBestChild(row: i32): void {
  let best = row * SHORTLIST;
  for (let child = best + 1; child < (row + 1) * SHORTLIST; child++) {
    if (childChances[child] > childChances[best]) best = child;
  }
  bestChildren[row] = best;
}
