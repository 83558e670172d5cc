import type { Draft } from "../protocol/draft.ts";
import { OutriderError } from "../protocol/errors.ts";
import type { Frame } from "../protocol/frames.ts";
import type { Vocabulary } from "../protocol/tokens.ts";
import type { OpenDraftSource } from "../speculation/draft-source.ts";
import {
  type Grammar,
  type GrammarCompiler,
  type GrammarRequest,
  isAllowed,
  type Matcher,
  type TokenMask,
} from "./grammar.ts";
import { GrammarSource } from "./grammar-source.ts";
import { type MaskNode, MaskTree } from "./mask-tree.ts";

/** It allows nothing. */
const NO_TOKENS: TokenMask = new Uint32Array();

/**
 * Keeps one sequence to its grammar. Every position that a step could sample at gets its mask
 * beforehand, so the verifier needs no parser, and a draft cannot change which tokens are allowed.
 */
export class Constraint {
  readonly #matcher: Matcher;
  readonly #masks: MaskTree;
  readonly #vocabulary: Vocabulary;
  readonly #onError: (error: unknown) => void;

  /** `onError` must end the sequence. */
  constructor(grammar: Grammar, vocabulary: Vocabulary, onError: (error: unknown) => void) {
    this.#matcher = grammar.open();
    this.#masks = new MaskTree(this.#matcher);
    this.#vocabulary = vocabulary;
    this.#onError = onError;
  }

  /** Prunes the other sources' drafts, and adds the tokens that the grammar makes likely. */
  readonly openDraftSource: OpenDraftSource = (context) =>
    context.settings.maxNodes > 0
      ? new GrammarSource(context, this.#masks, this.#vocabulary)
      : undefined;

  /** The masks at the root, and then after each node. It never throws, as that would fail the batch. */
  computeMasks({ tokens, parents }: Pick<Draft, "tokens" | "parents">): TokenMask[] {
    try {
      const nodes: (MaskNode | undefined)[] = [this.#masks.getRoot()];
      for (const [node, token] of tokens.entries()) {
        const parent = nodes[parents[node]! + 1];
        const goesOn = parent && isAllowed(parent.mask, token) && !this.#vocabulary.endsText(token);
        nodes.push(goesOn ? this.#masks.getChild(parent, token) : undefined);
      }
      return nodes.map((node) => node?.mask ?? NO_TOKENS);
    } catch (error) {
      this.#onError(error);
      return Array(1 + tokens.length).fill(NO_TOKENS);
    }
  }

  commit(tokens: readonly number[]): void {
    this.#masks.commit(tokens);
  }

  close(): void {
    this.#matcher.close();
  }
}

/** Compiles a request's grammar, or refuses it if the backend or its other fields rule one out. */
export async function compileGrammar(
  compiler: GrammarCompiler | undefined,
  request: GrammarRequest,
  { generation, tenant, committed }: Pick<Frame<"open">, "generation" | "tenant" | "committed">,
): Promise<Grammar> {
  const refuse = (conflict: string): never => {
    const message = `${request.param}: a grammar cannot be kept ${conflict}.`;
    throw new OutriderError("unsupported_parameter", message, request.param);
  };
  if (!compiler) return refuse("by this backend, in its present mode");
  if (generation.ignoreEos) return refuse("with ignore_eos");
  if (generation.speculation.isSampled) return refuse("with rejection sampling");
  return compiler.compile(request, tenant, committed);
}
