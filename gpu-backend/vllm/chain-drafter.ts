import { Constraint } from "../../core/grammar/constraint.ts";
import type { TokenMask } from "../../core/grammar/grammar.ts";
import type { Commit, Wants } from "../../core/protocol/frames.ts";
import type { Vocabulary } from "../../core/protocol/tokens.ts";
import type { GenerationRequest } from "../../core/scheduler/generator.ts";
import type {
  DraftContext,
  DrafterFrame,
  OpenDraftSource,
} from "../../core/speculation/draft-source.ts";
import { countNodes, NO_DRAFT, truncateDraft } from "../../core/speculation/merge-drafts.ts";
import type { SpeculationPlan } from "../../core/speculation/plan.ts";
import { Speculator } from "../../core/speculation/speculator.ts";
import type { Clock } from "../../core/util/clock.ts";
import { Ewma } from "../../core/util/statistics.ts";
import type { Chain, Report } from "./messages.ts";

export interface ChainDrafterOptions {
  clock: Clock;
  vocabulary: Vocabulary;
  draftSources: readonly OpenDraftSource[];
  drafting: Pick<DraftContext, "policies" | "priors" | "draftingTime">;
  /** Drafting has failed, and the answer goes on without it. */
  onDraftError(error: unknown): void;
}

/** What drafting adds to a step's commit. */
export interface DraftedStep extends Pick<Commit, "acceptedFrom" | "drafted"> {
  wants: Wants;
}

/**
 * Drafts one answer's chains, and computes its grammar's masks. It follows the plugin's reports,
 * which run ahead of the tokens that vLLM streams. Only the streamed ones become the answer.
 */
export class ChainDrafter {
  /** The answer as far as it is known here. */
  readonly output: number[];
  readonly #options: ChainDrafterOptions;
  readonly #speculator: Speculator;
  readonly #constraint: Constraint | undefined;
  /** By the position of their first token, until they are streamed. */
  readonly #steps = new Map<number, DraftedStep>();
  readonly #tokensPerStep = new Ewma(0.1);
  /** The draft that vLLM is verifying. */
  #draft = NO_DRAFT;

  /** `onError` must end the answer: its grammar has failed. */
  constructor(
    request: GenerationRequest,
    output: readonly number[],
    options: ChainDrafterOptions,
    onError: (error: unknown) => void,
  ) {
    const { generation, prompt, prediction, committed, maxTokens, grammar, replica } = request;
    const { vocabulary, draftSources, drafting } = options;
    this.output = [...output];
    this.#options = options;
    this.#constraint = grammar && new Constraint(grammar, vocabulary, onError);
    this.#constraint?.commit(output.slice(committed.length));
    this.#speculator = new Speculator({
      sources: draftSources.concat(this.#constraint?.openDraftSource ?? []),
      context: {
        ...drafting,
        settings: generation.speculation,
        subject: { prompt, prediction, ...generation.sampling },
        output: this.output,
        edgeDrafts: request.edgeDrafts && generation.speculation.maxNodes > 0,
        replica,
      },
      maxTokens,
      vocabSize: vocabulary.size,
      isChain: true,
      onError: options.onDraftError,
    });
  }

  /** The tokens that the grammar allows next, if there is one. */
  computeMask(): TokenMask | undefined {
    return this.#constraint?.computeMasks(NO_DRAFT)[0];
  }

  receive(frame: DrafterFrame): void {
    this.#speculator.receive(frame, this.#options.clock.now());
  }

  /** Takes in a step, and returns the next one's draft. */
  step({ length, tail }: Report, plan: SpeculationPlan, retryToken: number): Chain {
    const { vocabulary, clock } = this.#options;
    const at = this.output.length;
    // Skip a report that the stream has overtaken, or whose tail does not reach back to `at`.
    // `catchUp` then takes the missing tokens from the stream.
    if (length <= at || length - at > tail.length) return { tokens: [] };
    const tokens = tail.slice(at - length);
    if (tokens.includes(retryToken)) return { tokens: [] };

    const verified = this.#draft;
    const miss = tokens.findIndex((token, i) => token !== verified.tokens[i]);
    const acceptedFrom = verified.sources.slice(0, miss < 0 ? tokens.length - 1 : miss);
    const step: DraftedStep = { acceptedFrom, drafted: countNodes(verified), wants: {} };
    this.#steps.set(at, step);
    this.#tokensPerStep.add(acceptedFrom.length + 1);
    this.#commit(tokens);
    // A grammar has no state after an end token.
    if (this.#constraint && tokens.some((token) => vocabulary.endsText(token)))
      return { tokens: [] };

    if (plan.depth > 0) {
      step.wants = this.#speculator.prepare(plan, this.#tokensPerStep.value, clock.now());
      this.#draft = truncateDraft(this.#speculator.propose(), plan.depth);
    }
    return { tokens: this.#draft.tokens, masks: this.#constraint?.computeMasks(this.#draft) };
  }

  /** The step whose tokens start at `at`. A token that was never reported is a step by itself. */
  takeStep(at: number): DraftedStep {
    const step = this.#steps.get(at);
    this.#steps.delete(at);
    return step ?? { acceptedFrom: [], drafted: countNodes(NO_DRAFT), wants: {} };
  }

  /** Takes in any of the streamed answer that no report has brought. */
  catchUp(output: readonly number[]): void {
    if (output.length > this.output.length) this.#commit(output.slice(this.output.length));
  }

  close(): void {
    this.#speculator.close();
    this.#constraint?.close();
  }

  #commit(tokens: readonly number[]): void {
    for (const token of tokens) this.output.push(token);
    this.#constraint?.commit(tokens);
    this.#speculator.commit(this.#draft, tokens, []);
    this.#draft = NO_DRAFT;
  }
}
