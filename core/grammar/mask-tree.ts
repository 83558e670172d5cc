import type { Matcher, TokenMask } from "./grammar.ts";

/** A position that the answer has reached, or would reach by some draft tokens. */
export interface MaskNode {
  /** The draft tokens that lead to it. */
  path: readonly number[];
  mask: TokenMask;
  children: Map<number, MaskNode>;
}

/** The masks of one step, each computed once. Drafting and verifying read the same ones. */
export class MaskTree {
  readonly #matcher: Matcher;
  /** The matcher moves past these when a mask is next needed, so that it runs once a step. */
  #pending: number[] = [];
  #root: MaskNode | undefined;

  constructor(matcher: Matcher) {
    this.#matcher = matcher;
  }

  /** The end of the answer so far. */
  getRoot(): MaskNode {
    if (this.#pending.length > 0) this.#matcher.advance(this.#pending);
    this.#pending = [];
    this.#root ??= this.#createNode([]);
    return this.#root;
  }

  /** The position after `token`, which the parent's mask must allow. */
  getChild(parent: MaskNode, token: number): MaskNode {
    const child = parent.children.get(token) ?? this.#createNode([...parent.path, token]);
    parent.children.set(token, child);
    return child;
  }

  commit(tokens: readonly number[]): void {
    this.#pending.push(...tokens);
    this.#root = undefined;
  }

  #createNode(path: readonly number[]): MaskNode {
    return { path, mask: this.#matcher.computeMask(path), children: new Map() };
  }
}
