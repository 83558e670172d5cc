/** Scored token trees, and what a drafter must offer. */

export const MAX_DRAFT_NODES = 128;
/** Drafts draw on the end of a longer prompt, and the start of a longer prediction. */
export const MAX_INPUT_TOKENS = 30_000;

/** A tree of guesses. Nodes are in falling order of chance, so every prefix of them is a tree. */
export interface Draft {
  /** How many tokens of the answer were committed when it was made. */
  at: number;
  tokens: number[];
  /** Each node's parent, or ROOT. */
  parents: number[];
  /** The chance that a node is accepted, along with all its ancestors. */
  chances: number[];
  /**
   * For a sampled draft: what the children of the root, and then of each node, were drawn from, in
   * order and without replacement.
   */
  proposals?: Proposal[];
}

/** A sparse distribution, as logarithms of weights that need not sum to one. */
export type Proposal = [token: number, logWeight: number][];

/** An early exit's guess at what a step will commit. It never reaches a user. */
export interface Forecast {
  at: number;
  tokens: number[];
  /** The exit's confidence. */
  score: number;
}

export const ROOT = -1;

/** A token that the target thought likely, with its share of the probability of the likeliest few. */
export type Hint = [token: number, probability: number];

export interface DraftSubject {
  prompt: readonly number[];
  prediction: readonly number[];
  /** These give the sampler's noise, with which guesses are ranked. */
  seed: number;
  choice: number;
  temperature: number;
}

/** One sequence's state in a drafter. */
export interface Drafting {
  /** Learning from a token costs about as much as drafting a node. It is on by default. */
  commit(tokens: readonly number[], hints?: readonly Hint[][], learns?: boolean): void;
  /** The first `minNodes` nodes need not reach `minChance`. */
  draft(maxNodes: number, minChance: number, minNodes?: number): Draft;
  close(): void;
}

export function emptyDraft(at: number): Draft {
  return { at, tokens: [], parents: [], chances: [] };
}

export function makeChain(tokens: number[]): Pick<Draft, "tokens" | "parents"> {
  return { tokens, parents: tokens.map((_, node) => node - 1) };
}

/** The child of `parent` that holds `token`, if there is one. */
export function findChild(
  tree: Pick<Draft, "tokens" | "parents">,
  parent: number,
  token: number,
): number | undefined {
  for (let node = parent + 1; node < tree.tokens.length; node++) {
    if (tree.parents[node] === parent && tree.tokens[node] === token) return node;
  }
  return undefined;
}

/** The nodes that the answer has followed, from where the draft was made. */
export function acceptedPath(draft: Draft, output: readonly number[]): number[] {
  const path: number[] = [];
  for (let at = draft.at; at < output.length; at++) {
    const child = findChild(draft, path.at(-1) ?? ROOT, output[at]!);
    if (child === undefined) break;
    path.push(child);
  }
  return path;
}

export function firstNodes({ at, tokens, parents, chances }: Draft, count: number): Draft {
  return {
    at,
    tokens: tokens.slice(0, count),
    parents: parents.slice(0, count),
    chances: chances.slice(0, count),
  };
}

/** What is left of a draft once the answer has reached `output`. Chances become conditional. */
export function reroot(draft: Draft, output: readonly number[]): Draft {
  if (draft.at === output.length) return draft;
  const rest = emptyDraft(output.length);
  let root: number | undefined = draft.at < output.length ? ROOT : undefined;
  for (let at = draft.at; at < output.length && root !== undefined; at++) {
    root = findChild(draft, root, output[at]!);
  }
  if (root === undefined) return rest;

  const renumbered = new Map([[root, ROOT]]);
  for (let node = root + 1; node < draft.tokens.length; node++) {
    const parent = renumbered.get(draft.parents[node]!);
    if (parent === undefined) continue;
    renumbered.set(node, rest.tokens.length);
    rest.tokens.push(draft.tokens[node]!);
    rest.parents.push(parent);
    rest.chances.push(draft.chances[node]! / draft.chances[root]! || 0);
  }
  return rest;
}

/** The tokens that nodes are expected to give, less what verifying them costs. */
export function expectedGain(chances: readonly number[], price: number): number {
  return chances.reduce((worth, chance) => worth + Math.max(0, chance - price), 0);
}
