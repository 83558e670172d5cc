import { type Hint, MAX_DRAFT_NODES } from "../protocol/draft.ts";
import type { Wants } from "../protocol/frames.ts";
import { type Generation, NO_SPECULATION } from "../protocol/generation.ts";
import { sum } from "../util/statistics.ts";
import type {
  AcceptanceRequest,
  DraftContext,
  DrafterFrame,
  DraftRound,
  DraftSource,
  OpenDraftSource,
  ProposedDraft,
} from "./draft-source.ts";
import type { HeadDraft, HeadRequest } from "./head-draft.ts";
import { type MergedDraft, mergeDrafts, NO_DRAFT } from "./merge-drafts.ts";
import { overrulesController, type SpeculationPlan } from "./plan.ts";
import type { SpeculationPolicies } from "./speculation-policies.ts";
import type { Supply } from "./wait-or-step.ts";

export interface SpeculatorOptions {
  /**
   * In order of precedence: a token that two sources draft is credited to the first. They prepare
   * in the reverse order, so that a request for a remote draft can say what it has to beat.
   */
  sources: readonly OpenDraftSource[];
  context: DraftContext;
  maxTokens: number;
  vocabSize: number;
  /** The engine verifies chains, but not trees. */
  isChain: boolean;
  onError(error: unknown): void;
}

/**
 * Runs one sequence's draft sources, and merges their drafts into one tree for each step. Drafts
 * affect only the speed, so after any fault here the sequence goes on without them.
 */
export class Speculator {
  readonly #options: SpeculatorOptions;
  readonly #lengthRule: ReturnType<SpeculationPolicies["lengthRule"]>;
  #settings: Generation["speculation"];
  readonly #sources: DraftSource[];
  /** The drafts that went into the last merged tree. */
  #proposed: ProposedDraft[] = [];
  #depth = 0;
  #needsHints = true;
  #isDisabled = false;

  constructor(options: SpeculatorOptions) {
    const { sources, context } = options;
    this.#options = options;
    this.#settings = context.settings;
    this.#sources = sources.flatMap((open) => open(context) ?? []);
    this.#lengthRule = context.policies.lengthRule();
  }

  /** The time until which the sequence stays out of steps, to wait for a draft. */
  get blockedUntil(): number {
    return Math.max(...this.#sources.map((one) => one.blockedUntil ?? Number.NEGATIVE_INFINITY));
  }

  /** The remote drafts that the controller may hold a step for. */
  get supplies(): Supply[] {
    return this.#sources.flatMap(({ supply }) => supply ?? []);
  }

  /** Whether the request demands drafts, whatever the controller would choose. */
  get isForced(): boolean {
    return overrulesController(this.#settings);
  }

  /** Hints take a pass over the logits, so they are computed only while a drafter uses them. */
  get needsHints(): boolean {
    return this.#settings.maxNodes > 0 && this.#needsHints;
  }

  /** How long idle sources would take to catch up with the answer. */
  get restartMs(): number {
    return sum(this.#sources.map(({ restartMs }) => restartMs ?? 0));
  }

  /** The acceptance rule for the next step, if it is not the match rule. */
  get acceptance(): AcceptanceRequest | undefined {
    return this.#guard(() => this.#sources.find((source) => source.acceptance)?.acceptance);
  }

  /** What the model's own head should draft at the end of the next step, if anything. */
  get headRequest(): HeadRequest | undefined {
    return this.#sources.find((source) => source.headRequest)?.headRequest;
  }

  receive(frame: DrafterFrame, now: number): void {
    this.#guard(() => {
      for (const source of this.#sources) source.receive?.(frame, now);
    });
  }

  /** The tree to verify next, with its likeliest nodes first. */
  propose(): MergedDraft {
    return this.#guard(() => this.#merge()) ?? NO_DRAFT;
  }

  /** Takes in the tokens that verifying a tree gave. The context's `output` already holds them. */
  commit(
    verified: MergedDraft,
    tokens: readonly number[],
    hints: readonly Hint[][],
    head?: HeadDraft,
  ): void {
    this.#guard(() => {
      for (const proposed of this.#proposed.splice(0)) proposed.learn?.(tokens);
      const isFirstToken = this.#options.context.output.length === tokens.length;
      const depth = Math.max(-1, ...verified.depths) + 1;
      if (!isFirstToken) this.#lengthRule.update(tokens.length - 1, depth);
      for (const source of this.#sources) source.commit(tokens, hints, head);
    });
  }

  /** Has each source start on its next draft. Returns the requests to send to remote drafters. */
  prepare(plan: SpeculationPlan, tokensPerStep: number, now: number): Wants {
    if (this.#settings.maxNodes === 0) return {};
    const { isForced } = this;
    const depth = isForced ? MAX_DRAFT_NODES : Math.max(plan.depth, this.#lengthRule.length);
    const round: DraftRound = {
      plan,
      minAcceptProb: this.#settings.minNodes > 0 ? 0 : plan.minAcceptProb,
      depth,
      tokensPerStep,
      now,
      mayRun: (gate, costTokens) => isForced || (depth > 0 && gate.takeTurn(costTokens)),
      skipsLocal: this.#sources.some((source) => source.replacesLocal?.(plan)),
      hasLocalDraft: false,
      localGain: 0,
      wants: {},
      needsHints: false,
      skipsEdge: false,
    };
    this.#guard(() => {
      for (const source of this.#sources.toReversed()) source.prepare(round);
    });
    this.#depth = depth;
    this.#needsHints = round.needsHints;
    return this.#isDisabled ? {} : round.wants;
  }

  /** Stops all drafting for the rest of the answer, and reports why. */
  disable(error: unknown): void {
    this.#isDisabled = true;
    this.#settings = NO_SPECULATION;
    for (const source of this.#sources.splice(0)) {
      try {
        source.close?.(true);
      } catch {
        // The first error is the cause, and is the one reported.
      }
    }
    this.#options.onError(error);
  }

  close(): void {
    this.#guard(() => {
      for (const source of this.#sources) source.close?.(false);
    });
  }

  #merge(): MergedDraft {
    const { context, maxTokens, vocabSize, isChain } = this.#options;
    this.#proposed = [];
    for (const source of this.#sources) {
      const proposed = source.propose(this.#proposed);
      if (proposed) this.#proposed.push(proposed);
      if (proposed?.isExclusive) break;
    }
    const room = maxTokens - context.output.length - 1;
    const limits = { nodes: this.#settings.maxNodes, depth: room, vocabSize, isChain };
    const merged =
      this.#proposed.length === 0
        ? NO_DRAFT
        : mergeDrafts(this.#proposed, { ...limits, depth: Math.min(this.#depth, room) });
    return this.#sources.reduce((tree, source) => source.refine?.(tree, limits) ?? tree, merged);
  }

  /** Runs `work` unless drafting is disabled, and disables drafting if it throws. */
  #guard<T>(work: () => T): T | undefined {
    if (this.#isDisabled) return undefined;
    try {
      return work();
    } catch (error) {
      this.disable(error);
      return undefined;
    }
  }
}
