import { Constraint } from "../grammar/constraint.ts";
import { OutriderError } from "../protocol/errors.ts";
import { type Commit, type EchoPiece, type Wants, WINDOW_TOKENS } from "../protocol/frames.ts";
import { type Generation, isPenalised, NO_SPECULATION } from "../protocol/generation.ts";
import type { DraftContext, DrafterFrame, OpenDraftSource } from "../speculation/draft-source.ts";
import { countNodes, type MergedDraft } from "../speculation/merge-drafts.ts";
import type { SpeculationPlan } from "../speculation/plan.ts";
import { Speculator } from "../speculation/speculator.ts";
import { openOutput } from "../text/open-output.ts";
import type { OutputProcessor } from "../text/output-processor.ts";
import type { Clock } from "../util/clock.ts";
import type {
  GenerationHandle,
  GenerationListener,
  GenerationOutput,
  GenerationRequest,
} from "./generator.ts";
import type { KvCache } from "./kv-cache-manager.ts";
import type { CacheLimits, ScheduledSequence, VerifyResult, Vocabulary } from "./model.ts";
import { Deadline } from "./policies/deadline.ts";
import { PredictionUsage } from "./prediction-usage.ts";
import { PromptEcho } from "./prompt-echo.ts";
import type { StepExtension } from "./step-extension.ts";
import { TokenCounter } from "./token-counts.ts";

export interface SequenceOptions {
  clock: Clock;
  vocabulary: Vocabulary;
  cacheLimits: CacheLimits;
  stepExtension?: StepExtension;
  draftSources: readonly OpenDraftSource[];
  drafting: Pick<DraftContext, "policies" | "priors" | "draftingTime">;
  /** The sequence has ended, or has changed in a way that may let it run. */
  onChange(): void;
  /** Drafting has failed, and the answer goes on without it. */
  onDraftError(error: unknown): void;
}

/** What a sequence put into a step, and what came out. */
export interface StepRecord {
  scheduled: ScheduledSequence;
  tree: MergedDraft;
  result: VerifyResult;
}

/** How many of the target's likeliest tokens the drafters are told of, at each position. */
const HINTS = 4;
/** Scoring a prompt takes a row of logits for each token, so its prefill chunks are smaller. */
const MAX_SCORED_ROWS = 64;
/** An answer that another backend began is matched with its prediction this many tokens a step. */
const MAX_MATCHED_TOKENS = 512;

/** One answer being generated: its tokens, its KV cache, its drafts and its output. */
export class Sequence implements GenerationHandle {
  readonly tenant: string;
  readonly cacheScope: string;
  /** The request's speculation settings, or none if the engine takes no drafts. */
  readonly settings: Generation["speculation"];
  readonly deadline: Deadline;
  readonly speculator: Speculator;
  /** The prompt, then the output. */
  readonly tokenIds: number[];
  /** For a request with `echo`, until its first commit. */
  echo: PromptEcho | undefined;
  /** Held from admission until the sequence ends or is preempted. */
  cache: KvCache | undefined;
  isEnded = false;
  readonly #request: GenerationRequest;
  readonly #listener: GenerationListener;
  readonly #options: SequenceOptions;
  readonly #outputProcessor: OutputProcessor;
  readonly #predictionUsage: PredictionUsage;
  /** Only for an answer with penalties. */
  readonly #counter: TokenCounter | undefined;
  /** Only for an answer with a grammar. */
  readonly #constraint: Constraint | undefined;
  /** How many tokens of the output the client has read. */
  #ackedLength: number;
  /** How many of the prompt's tokens the prefix cache held at its first admission. */
  #cachedTokens: number | undefined;

  constructor(request: GenerationRequest, listener: GenerationListener, options: SequenceOptions) {
    const { generation, prompt, prediction, committed, grammar } = request;
    const { vocabulary, cacheLimits } = options;
    const takesDrafts = cacheLimits.branching !== "none" && !cacheLimits.draftsItself;
    this.tenant = request.tenant;
    this.cacheScope = generation.cacheScope;
    this.settings = takesDrafts ? generation.speculation : NO_SPECULATION;
    this.deadline = new Deadline(generation.slo ?? {}, request.openedAt);
    this.tokenIds = prompt.concat(committed);
    this.#request = request;
    this.#listener = listener;
    this.#options = options;
    this.#ackedLength = committed.length;
    this.#outputProcessor = openOutput(request, vocabulary);
    if (generation.echo && committed.length === 0) {
      const sendPiece = (piece: EchoPiece): void => this.emit({ type: "echo", ...piece });
      const send = request.echoFrames ? sendPiece : undefined;
      this.echo = new PromptEcho({ generation, prompt, vocabulary, send });
    }
    this.#predictionUsage = new PredictionUsage(prediction);
    if (isPenalised(generation.sampling)) this.#counter = new TokenCounter(prompt);
    this.#counter?.add(committed);
    this.#constraint = grammar && new Constraint(grammar, vocabulary, (error) => this.fail(error));
    this.speculator = this.#createSpeculator();
  }

  get length(): number {
    return this.#outputProcessor.output.length;
  }

  get isPaused(): boolean {
    const { window = WINDOW_TOKENS } = this.#request;
    return this.echo?.isPaused ?? this.length - this.#ackedLength >= window;
  }

  /** Whether prefill is over. The first token comes with the last prefill chunk. */
  get isDecoding(): boolean {
    return this.length > 0 && this.cache?.tokens.length === this.tokenIds.length - 1;
  }

  /** How many tokens may come from the prefix cache. The logits of the rest are needed. */
  get reusableLength(): number {
    return this.#scoresPrompt ? this.echo!.scored : this.tokenIds.length - 1;
  }

  draft(frame: DrafterFrame): void {
    this.speculator.receive(frame, this.#options.clock.now());
    this.#options.onChange();
  }

  acknowledge(length: number): void {
    this.#ackedLength = Math.max(this.#ackedLength, length);
    this.#options.onChange();
  }

  acknowledgeEcho(length: number): void {
    this.echo?.acknowledge(length);
    this.#options.onChange();
  }

  cancel(): void {
    this.#end();
    this.#options.onChange();
  }

  admit(cache: KvCache): void {
    this.cache = cache;
    this.#cachedTokens ??= Math.min(cache.tokens.length, this.#request.prompt.length);
  }

  /** Its input to a step: up to `maxTokens` tokens that the cache lacks, and a tree to verify. */
  schedule(maxTokens: number, tree: MergedDraft): ScheduledSequence {
    const { sampling, topLogprobs, speculation } = this.#request.generation;
    const { isDecoding, tokenIds } = this;
    const start = this.cache!.tokens.length;
    const end = start + (this.#scoresPrompt ? Math.min(maxTokens, MAX_SCORED_ROWS) : maxTokens);
    const draw = {
      sampling,
      position: this.length,
      counted: this.#counter?.counted,
      penalised: [],
    };
    const scheduled: ScheduledSequence = {
      cache: this.cache!.id,
      tokens: tokenIds.slice(start, end),
      tree: { tokens: tree.tokens, parents: tree.parents },
      following: this.#scoresPrompt ? tokenIds.slice(start + 1, end + 1) : [],
      draw:
        end >= tokenIds.length
          ? { ...draw, masks: this.#constraint?.computeMasks(tree) }
          : undefined,
      acceptance: isDecoding ? this.speculator.acceptance : undefined,
      head: this.speculator.headRequest,
      top: topLogprobs,
      hints: this.speculator.needsHints ? HINTS : 0,
    };
    const remainingTokens = this.#request.maxTokens - this.length;
    const state = { isDecoding, requested: speculation, remainingTokens };
    return this.#options.stepExtension?.extendInput(scheduled, state) ?? scheduled;
  }

  /** Takes in a step's result: commits its tokens, starts the next drafts and tells the listener. */
  processOutput(step: StepRecord, plan: SpeculationPlan, now: number): void {
    const { scheduled, result } = step;
    const { tree = step.tree, commitFields } =
      this.#options.stepExtension?.readResult(result) ?? {};
    // A cancelled sequence's cache is updated too, because it stays in the prefix cache.
    const cached = this.cache!.tokens;
    const start = cached.length;
    for (const token of scheduled.tokens) cached.push(token);
    for (const node of result.path) cached.push(tree.tokens[node]!);
    if (this.isEnded) return;
    if (result.error !== undefined) throw new Error(result.error);
    this.echo?.add(start, result.following);
    if (!scheduled.draw) return;
    if (result.sampled.length === 0) {
      this.fail(new OutriderError("internal_error", "The model's logits are not numbers."));
      return;
    }

    const commit = { ...this.#commit(tree, result), ...commitFields };
    const hints = result.hints.slice(0, commit.tokens.length);
    this.tokenIds.push(...commit.tokens);
    this.#counter?.add(commit.tokens);
    this.#constraint?.commit(commit.tokens);
    this.#predictionUsage.read(this.#outputProcessor.output, MAX_MATCHED_TOKENS);
    this.echo = undefined;
    this.deadline.recordCommit(commit.tokens.length, now);
    let wants: Wants = {};
    if (!commit.finish) {
      this.speculator.commit(tree, commit.tokens, hints, result.head);
      wants = this.speculator.prepare(plan, this.deadline.tokensPerStep, now);
    }
    this.emit({ type: "commit", commit, hints, ...wants });
    if (commit.finish) this.#end();
  }

  /** Passes output to the listener, unless the sequence has ended. */
  emit(output: GenerationOutput): void {
    if (!this.isEnded) this.#listener.onOutput(output);
  }

  fail(error: unknown): void {
    if (this.isEnded) return;
    this.#end();
    this.#listener.onError(error);
  }

  #end(): void {
    if (!this.isEnded) this.#constraint?.close();
    this.isEnded = true;
  }

  get #scoresPrompt(): boolean {
    return this.echo !== undefined && this.#request.generation.topLogprobs !== undefined;
  }

  #createSpeculator(): Speculator {
    const { generation, prompt, prediction, maxTokens, edgeDrafts, replica } = this.#request;
    const { draftSources, drafting, vocabulary, cacheLimits, onDraftError } = this.#options;
    return new Speculator({
      sources: this.#constraint
        ? [...draftSources, this.#constraint.openDraftSource]
        : draftSources,
      context: {
        ...drafting,
        settings: this.settings,
        subject: { prompt, prediction, ...generation.sampling },
        output: this.#outputProcessor.output,
        edgeDrafts: edgeDrafts && this.settings.maxNodes > 0,
        replica,
        headDepth: cacheLimits.headDepth,
      },
      maxTokens,
      vocabSize: vocabulary.size,
      isChain: cacheLimits.branching === "chain",
      onError: onDraftError,
    });
  }

  #commit(tree: MergedDraft, { path, sampled }: VerifyResult): Commit {
    const at = this.length;
    const { logprobs, ...run } = this.#outputProcessor.commit(sampled);
    return {
      at,
      ...run,
      logprobs: this.#request.generation.topLogprobs === undefined ? undefined : logprobs,
      acceptedFrom: path.slice(0, Math.max(0, run.tokens.length - 1)).map((n) => tree.sources[n]!),
      drafted: countNodes(tree),
      echo: this.echo?.finish(),
      finish: this.#finish(),
    };
  }

  #finish(): Commit["finish"] {
    const { ending, output } = this.#outputProcessor;
    if (!ending) return undefined;
    const accepted = this.#predictionUsage.read(output);
    return {
      ...ending,
      cachedTokens: this.#cachedTokens ?? 0,
      acceptedPredictionTokens: accepted,
      rejectedPredictionTokens: this.#request.prediction.length - accepted,
    };
  }
}
