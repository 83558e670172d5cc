/**
 * What a draft model has cached for one sequence: the end of the text, and a tree beyond it. A
 * commit keeps the branch that was accepted, so no node is run twice.
 */
import type { Odds } from "./acceptance-predictor.ts";
import type { Cell, DraftModelCache, DraftTopK } from "./draft-model.ts";

export class DraftNode implements Cell {
  readonly token: number;
  readonly parent: DraftNode | undefined;
  readonly position: number;
  readonly at: number;
  readonly children = new Map<number, DraftNode>();
  isRead = false;
  topK: DraftTopK | undefined;
  /** What was last predicted of its children, to learn from. */
  odds: Odds | undefined;

  constructor(token: number, parent: DraftNode | undefined, at: number) {
    this.token = token;
    this.parent = parent;
    this.position = parent ? parent.position + 1 : 0;
    this.at = at;
  }

  child(token: number): DraftNode {
    if (!this.children.has(token))
      this.children.set(token, new DraftNode(token, this, this.at + 1));
    return this.children.get(token)!;
  }
}

/** The share of the window that is kept for the tree, and that the text takes when it starts afresh. */
const [TREE_SHARE, FRESH_SHARE] = [0.25, 0.4];

export class Lookahead {
  /** The last committed token. */
  root: DraftNode;
  readonly #cache: DraftModelCache;
  readonly #window: number;
  #held = 0;

  /** `text` is the prompt and then `at` tokens of the answer. */
  constructor(cache: DraftModelCache, window: number, text: readonly number[], at: number) {
    this.#cache = cache;
    this.#window = window;
    this.root = makeChain(text.slice(-freshTokens(window)), at);
  }

  /** How many more cells fit. */
  get room(): number {
    return this.#window - this.#held;
  }

  /** The committed tokens that the model has not run yet. */
  get behind(): number {
    return this.cellsFor([this.root]).cells.length;
  }

  commit(token: number): void {
    const next = this.root.child(token);
    for (const other of this.root.children.values()) if (other !== next) this.#forget(other);
    this.root.children.clear();
    this.root.topK = this.root.odds = undefined;
    this.root = next;
    if (next.position >= (1 - TREE_SHARE) * this.#window) this.#startAfresh();
  }

  /** Frees every branch beyond the root. */
  prune(): void {
    for (const child of this.root.children.values()) this.#forget(child);
    this.root.children.clear();
  }

  /** The cells that a pass over these nodes must run: they and their uncached ancestors, in order. */
  cellsFor(cacheNodes: readonly DraftNode[]): { cells: DraftNode[]; wanted: number } {
    const cells = new Set<DraftNode>();
    for (const cacheNode of cacheNodes) {
      for (
        let one: DraftNode | undefined = cacheNode;
        one && !one.isRead && !cells.has(one);
        one = one.parent
      )
        cells.add(one);
    }
    const ordered = [...cells].sort((a, b) => a.position - b.position);
    return { cells: ordered, wanted: ordered.filter(({ at }) => at >= this.root.at).length };
  }

  /** Runs one forward pass, so that these nodes have their `topK`. */
  async look(cacheNodes: readonly DraftNode[]): Promise<void> {
    const { cells, wanted } = this.cellsFor(cacheNodes);
    const topKs = await this.#cache.read(cells, wanted);
    this.#held += cells.length;
    for (const [i, cell] of cells.entries()) {
      cell.isRead = true;
      cell.topK = topKs[i - cells.length + wanted];
    }
  }

  /** A model's positions cannot shift, so a full window is prefilled again with its recent tokens. */
  #startAfresh(): void {
    const text: number[] = [];
    this.prune();
    for (
      let cacheNode: DraftNode | undefined = this.root;
      cacheNode;
      cacheNode = cacheNode.parent
    ) {
      text.push(cacheNode.token);
      this.#forget(cacheNode);
    }
    this.root = makeChain(text.slice(0, freshTokens(this.#window)).reverse(), this.root.at);
  }

  #forget(cacheNode: DraftNode): void {
    if (!cacheNode.isRead) return;
    this.#cache.forget(cacheNode);
    this.#held--;
    for (const child of cacheNode.children.values()) this.#forget(child);
  }
}

/** How much of the text a model prefills when it starts. */
export function freshTokens(window: number): number {
  return Math.ceil(FRESH_SHARE * window);
}

function makeChain(tokens: readonly number[], lastAt: number): DraftNode {
  let cacheNode: DraftNode | undefined;
  for (const [i, token] of tokens.entries())
    cacheNode = new DraftNode(token, cacheNode, lastAt - tokens.length + 1 + i);
  return cacheNode!;
}
