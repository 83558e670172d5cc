import { ROOT } from "../protocol/draft.ts";
import type { Vocabulary } from "../protocol/tokens.ts";
import type { DraftContext, DraftRound, DraftSource } from "../speculation/draft-source.ts";
import { type DraftLimits, type MergedDraft, NO_DRAFT } from "../speculation/merge-drafts.ts";
import type { TenantPriors } from "../speculation/priors.ts";
import { type Choice, ChoiceModel, ChoicePriors } from "./choice-model.ts";
import { isAllowed } from "./grammar.ts";
import type { MaskNode, MaskTree } from "./mask-tree.ts";

/** A token that may join the tree. */
interface FrontierNode {
  token: number;
  acceptProb: number;
  /** Its parent's index in the new tree, and its parent's position in the grammar. */
  parent: number;
  after: MaskNode;
  /** Its index in the merged draft, if another source drafted it. */
  drafted: number | undefined;
}

/** A tenant's priors are made with its first grammar, and dropped with its other priors. */
const PRIORS = new WeakMap<TenantPriors, ChoicePriors>();
/** The plan's threshold is from the last step, so nodes somewhat below it may yet be verified. */
const THRESHOLD_SHARE = 0.7;
/** Masks may cost this many tokens' time more than their nodes are expected to give. */
const SPARE_TOKENS = 1;

/**
 * Drafts from a sequence's grammar. It grows a tree from the likeliest node outwards. Where the
 * grammar leaves few tokens it offers those, and elsewhere it keeps the other sources' tokens that
 * are allowed. So forced text can follow a drafted value, and a forbidden token is never verified.
 */
export class GrammarSource implements DraftSource {
  readonly name = "backend";
  readonly #context: DraftContext;
  readonly #masks: MaskTree;
  readonly #vocabulary: Vocabulary;
  /** Absent for a request that wants another source's drafts alone. */
  readonly #model: ChoiceModel | undefined;
  /** The predictions that were made for the coming step. */
  readonly #choices = new Map<MaskNode, Choice>();
  #root: MaskNode | undefined;
  #round: DraftRound | undefined;

  constructor(context: DraftContext, masks: MaskTree, vocabulary: Vocabulary) {
    const { settings, subject, output, priors } = context;
    this.#context = context;
    this.#masks = masks;
    this.#vocabulary = vocabulary;
    if (settings.edgeOnly || settings.drafter === "model") return;
    if (!PRIORS.has(priors)) PRIORS.set(priors, new ChoicePriors());
    this.#model = new ChoiceModel(PRIORS.get(priors)!, vocabulary, subject.prompt.concat(output));
  }

  /** Its tokens depend on the other sources' drafts, so it adds them in `refine`. */
  propose(): undefined {
    return undefined;
  }

  refine(merged: MergedDraft, limits: DraftLimits): MergedDraft {
    const round = this.#round;
    if (!round || round.depth === 0 || limits.depth <= 0) return NO_DRAFT;
    const { draftingTime } = this.#context;
    this.#root = this.#masks.getRoot();
    const startedAt = draftingTime.clock.now();
    const tree = this.#growTree(merged, limits, round);
    draftingTime.spentMs += draftingTime.clock.now() - startedAt;
    return tree;
  }

  commit(tokens: readonly number[]): void {
    let node = this.#root;
    for (const token of tokens) {
      const choice = node && this.#choices.get(node);
      if (choice) this.#model!.learn(choice, token);
      node = node?.children.get(token);
    }
    this.#model?.append(tokens);
    this.#choices.clear();
    this.#root = undefined;
  }

  prepare(round: DraftRound): void {
    this.#round = round;
  }

  #growTree(merged: MergedDraft, limits: DraftLimits, round: DraftRound): MergedDraft {
    const { clock } = this.#context.draftingTime;
    const { minNodes } = this.#context.settings;
    const tree: MergedDraft = { tokens: [], parents: [], chances: [], depths: [], sources: [] };
    let frontier = this.#expand(this.#root!, ROOT, { acceptProb: 1, drafted: ROOT }, merged);
    let dueAt = clock.now() + SPARE_TOKENS / round.plan.tokensPerMs;
    while (frontier.length > 0 && tree.tokens.length < limits.nodes) {
      const best = frontier.reduce((a, b) => (b.acceptProb > a.acceptProb ? b : a));
      const isWorthwhile =
        best.acceptProb >= THRESHOLD_SHARE * round.plan.minAcceptProb && clock.now() <= dueAt;
      if (!isWorthwhile && tree.tokens.length >= minNodes) break;
      dueAt += best.acceptProb / round.plan.tokensPerMs;

      const node = this.#masks.getChild(best.after, best.token);
      const index = tree.tokens.push(best.token) - 1;
      tree.parents.push(best.parent);
      tree.chances.push(best.acceptProb);
      tree.depths.push(node.path.length - 1);
      tree.sources.push(merged.sources[best.drafted ?? ROOT] ?? this.name);
      frontier = limits.isChain ? [] : frontier.filter((other) => other !== best);
      if (node.path.length < limits.depth)
        frontier.push(...this.#expand(node, index, best, merged));
    }
    return tree;
  }

  /** The tokens that may follow a node. An end token is left out: nothing is sampled after it. */
  #expand(
    after: MaskNode,
    parent: number,
    { acceptProb, drafted }: Pick<FrontierNode, "acceptProb" | "drafted">,
    merged: MergedDraft,
  ): FrontierNode[] {
    const children = new Map<number, number>();
    for (const [node, token] of merged.tokens.entries())
      if (merged.parents[node] === drafted && isAllowed(after.mask, token))
        children.set(token, node);
    const draftedProb = (token: number): number => {
      const node = children.get(token);
      if (node === undefined) return 0;
      return merged.chances[node]! / (merged.chances[drafted!] ?? 1) || 0;
    };
    const choice = this.#model?.predict(after.mask, after.path, draftedProb);
    if (choice) this.#choices.set(after, choice);
    return (choice?.tokens ?? [...children.keys()])
      .map((token, i) => ({
        token,
        acceptProb: acceptProb * (choice?.probabilities[i] ?? draftedProb(token)),
        parent,
        after,
        drafted: children.get(token),
      }))
      .filter(({ token }) => !this.#vocabulary.endsText(token));
  }
}
