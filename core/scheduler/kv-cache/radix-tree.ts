/**
 * A radix tree of token sequences. Each entry, such as a KV cache, lies at the end of its tokens. A
 * look-up compares each token of its query once, however many entries there are.
 */

interface Node<E> {
  /** The tokens between its parent and itself. */
  tokens: number[];
  /** The number of tokens from the root to the end of its own. */
  depth: number;
  parent: Node<E> | undefined;
  /** By their first token. */
  readonly children: Map<number, Node<E>>;
  readonly entries: Set<E>;
}

export interface Match<E> {
  entry: E;
  /** How many leading tokens the entry shares with the query. */
  length: number;
}

export interface Matches<E> {
  /** An entry with the longest common prefix. */
  longest?: Match<E>;
  /** The longest entry that is itself a prefix of the query. */
  whole?: Match<E>;
}

/** Every node but the root has an entry or two children, so there are fewer than two nodes an entry. */
export class RadixTree<E> {
  readonly #root = createNode<E>([], undefined);
  readonly #nodes = new Map<E, Node<E>>();

  get isEmpty(): boolean {
    return this.#nodes.size === 0;
  }

  get nodeCount(): number {
    const count = (node: Node<E>): number =>
      node.children.values().reduce((total, child) => total + count(child), 1);
    return count(this.#root);
  }

  /** Matches the first `limit` of `tokens`. */
  match(tokens: readonly number[], limit: number): Matches<E> {
    let [node, length] = [this.#root, 0];
    let whole: Match<E> | undefined;
    while (length === node.depth && length < limit) {
      const child = node.children.get(tokens[length]!);
      if (!child) break;
      node = child;
      length += countMatching(node.tokens, tokens, length, limit);
      const [entry] = length === node.depth ? node.entries : [];
      if (entry !== undefined) whole = { entry, length };
    }
    if (length === 0) return {};
    while (node.entries.size === 0) node = node.children.values().next().value!;
    return { longest: { entry: node.entries.values().next().value!, length }, whole };
  }

  /** Adds an entry, or moves one whose tokens have grown. It reads only the tokens that are new. */
  set(entry: E, tokens: readonly number[]): void {
    const from = this.#nodes.get(entry) ?? this.#root;
    let node = from;
    while (node.depth < tokens.length) {
      const child = node.children.get(tokens[node.depth]!);
      node = child
        ? split(child, countMatching(child.tokens, tokens, node.depth, tokens.length))
        : createNode(tokens.slice(node.depth), node);
    }
    from.entries.delete(entry);
    node.entries.add(entry);
    this.#nodes.set(entry, node);
    compact(from);
  }

  delete(entry: E): void {
    const node = this.#nodes.get(entry)!;
    this.#nodes.delete(entry);
    node.entries.delete(entry);
    compact(node);
  }
}

/** How many leading tokens of `run` equal those of `tokens` from `start`, and before `end`. */
export function countMatching(
  run: readonly number[],
  tokens: readonly number[],
  start: number,
  end: number,
): number {
  const most = Math.min(run.length, end - start);
  let count = 0;
  while (count < most && run[count] === tokens[start + count]) count++;
  return count;
}

function createNode<E>(tokens: number[], parent: Node<E> | undefined): Node<E> {
  const depth = (parent?.depth ?? 0) + tokens.length;
  const node: Node<E> = { tokens, depth, parent, children: new Map(), entries: new Set() };
  parent?.children.set(tokens[0]!, node);
  return node;
}

/** Returns the node that ends after the first `length` of this one's tokens, creating it if need be. */
function split<E>(node: Node<E>, length: number): Node<E> {
  if (length === node.tokens.length) return node;
  const rest = node.tokens.splice(length);
  const upper = createNode(node.tokens, node.parent);
  upper.children.set(rest[0]!, node);
  node.tokens = rest;
  node.parent = upper;
  return upper;
}

/** Removes a node that has no entry and no branch. An only child takes over its tokens. */
function compact<E>(node: Node<E>): void {
  const { parent, children, entries, tokens } = node;
  if (!parent || entries.size > 0 || children.size > 1) return;
  const [child] = children.values();
  if (child) {
    for (const token of child.tokens) tokens.push(token);
    child.tokens = tokens;
    child.parent = parent;
    parent.children.set(tokens[0]!, child);
  } else {
    parent.children.delete(tokens[0]!);
    compact(parent);
  }
}
