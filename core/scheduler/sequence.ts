/** One answer being generated, as a backend holds it. */

import type { Drafting, DraftSubject, Forecast, Hint } from "../protocol/draft.ts";
import { OutriderError } from "../protocol/errors.ts";
import {
  type Commit,
  type EchoPiece,
  type Frame,
  type Wants,
  WINDOW_TOKENS,
} from "../protocol/frames.ts";
import { type Generation, isPenalised, NO_SPECULATION } from "../protocol/generation.ts";
import { LocalDrafts } from "../speculation/local-drafts.ts";
import { type Candidates, ownChain } from "../speculation/merge-drafts.ts";
import { Speculator } from "../speculation/speculator.ts";
import { OutputProcessor } from "../text/output-processor.ts";
import type { KvCache } from "./kv-cache-manager.ts";
import type { CacheLimits, ScheduledSequence, VerifyResult, Vocabulary } from "./model.ts";
import type { Controller } from "./policies/controller.ts";
import { Deadline } from "./policies/deadline.ts";
import { PredictionUsage } from "./prediction-usage.ts";
import { PromptEcho } from "./prompt-echo.ts";
import { TokenCounter } from "./token-counts.ts";

export interface SequenceOptions {
  open: Frame<"open">;
  prompt: number[];
  prediction: number[];
  maxTokens: number;
  vocabulary: Vocabulary;
  cacheLimits: CacheLimits;
  controller: Controller;
  openedAt: number;
  openDrafting(subject: DraftSubject): Drafting | undefined;
  onCommit(commit: Commit, hints: Hint[][], wants: Wants): void;
  onEcho(piece: EchoPiece): void;
  onForecast(forecast: Forecast): void;
  /** The answer goes on without drafts. */
  onDraftError(error: unknown): void;
  onError(error: unknown): void;
}

/** How many of the target's likeliest tokens the drafters are told of, at each position. */
const HINTS = 4;
/** Scoring a prompt takes a row of logits for each token, so it goes in smaller pieces. */
const MAX_SCORED_ROWS = 64;
/** An answer that another backend began is matched with its prediction this many tokens a step. */
const MAX_MATCHED_TOKENS = 512;

export class Sequence {
  readonly generation: Generation;
  readonly tenant: string;
  readonly deadline: Deadline;
  readonly speculator: Speculator;
  /** For a request with `echo`, until its first commit. */
  echo: PromptEcho | undefined;
  /** The prompt, then the output. */
  readonly known: number[];
  /** Held from admission until the end, or until it is preempted. */
  cache: KvCache | undefined;
  /** How much of the output the client has read. */
  read: number;
  isEnded = false;
  readonly #options: SequenceOptions;
  readonly #committer: OutputProcessor;
  readonly #predictionUsage: PredictionUsage;
  /** Only for an answer with penalties. */
  readonly #counter: TokenCounter | undefined;
  #cachedTokens: number | undefined;

  constructor(options: SequenceOptions) {
    const { open, prompt, prediction, maxTokens, vocabulary, cacheLimits, controller } = options;
    const { sampling, speculation } = open.generation;
    const { branching } = cacheLimits;
    const takesTrees = branching !== "none" && !cacheLimits.draftsItself;
    const settings = takesTrees ? speculation : NO_SPECULATION;
    this.generation = { ...open.generation, speculation: settings };
    this.tenant = open.tenant;
    this.deadline = new Deadline(open.generation.slo ?? {}, options.openedAt);
    this.known = prompt.concat(open.committed);
    this.read = open.committed.length;
    this.#options = options;
    this.#committer = new OutputProcessor(vocabulary, { ...open.generation, maxTokens });
    this.#committer.replay(open.committed);
    if (open.committed.length > 0 && this.#committer.finishReason) {
      throw new OutriderError("invalid_request", "The answer to continue has already ended.");
    }
    if (open.generation.echo && open.committed.length === 0) {
      const send = open.echoFrames ? options.onEcho : undefined;
      this.echo = new PromptEcho({ generation: open.generation, prompt, vocabulary, send });
    }
    this.#predictionUsage = new PredictionUsage(prediction);
    if (isPenalised(sampling)) this.#counter = new TokenCounter();
    this.#counter?.add(open.committed);

    const draftsItself =
      settings.maxNodes > 0 && !settings.edgeOnly && settings.drafter !== "model";
    const openOwn = (): Drafting | undefined =>
      options.openDrafting({ prompt, prediction, ...sampling });
    const own = draftsItself
      ? new LocalDrafts(openOwn, prompt.length + prediction.length, controller.draftingTime)
      : undefined;
    own?.commit(open.committed, []);
    const { output } = this.#committer;
    const edgeDrafts = open.edgeDrafts && settings.maxNodes > 0;
    this.speculator = new Speculator({
      settings,
      output,
      maxTokens,
      own,
      edgeDrafts,
      vocabSize: vocabulary.size,
      isChain: branching === "chain",
      parts: controller.parts,
      priors: controller.priors.of(open.tenant),
      onError: options.onDraftError,
    });
  }

  get length(): number {
    return this.#committer.output.length;
  }

  get isPaused(): boolean {
    const { window = WINDOW_TOKENS } = this.#options.open;
    return this.echo?.isPaused ?? this.length - this.read >= window;
  }

  /** The first token comes with the prompt's last chunk; each later one takes a decoding step. */
  get isDecoding(): boolean {
    return this.length > 0 && this.cache?.tokens.length === this.known.length - 1;
  }

  /** How many known tokens may come from a cache. The rest need their logits. */
  get reusable(): number {
    return this.#scoresPrompt ? this.echo!.scored : this.known.length - 1;
  }

  admit(cache: KvCache): void {
    this.cache = cache;
    this.#cachedTokens ??= Math.min(cache.tokens.length, this.#options.prompt.length);
  }

  /** Up to `limit` tokens that the cache lacks, with a tree to try after the last known one. */
  part(limit: number, tree: Candidates): ScheduledSequence {
    const { sampling, topLogprobs } = this.generation;
    const start = this.cache!.tokens.length;
    const end = start + (this.#scoresPrompt ? Math.min(limit, MAX_SCORED_ROWS) : limit);
    const draw = {
      sampling,
      position: this.length,
      counted: this.#counter?.counted,
      penalised: [],
    };
    const { open, maxTokens } = this.#options;
    const guesses = Math.min(open.generation.speculation.maxNodes, maxTokens - this.length - 1);
    return {
      cache: this.cache!.id,
      tokens: this.known.slice(start, end),
      tree: { tokens: tree.tokens, parents: tree.parents },
      following: this.#scoresPrompt ? this.known.slice(start + 1, end + 1) : [],
      draw: end >= this.known.length ? draw : undefined,
      sampledDraft: this.isDecoding ? this.speculator.sampledDraft : undefined,
      mayGuess: this.isDecoding ? guesses : 0,
      top: topLogprobs,
      hints: this.speculator.wantsHints ? HINTS : 0,
    };
  }

  forecast(forecast: Forecast): void {
    if (!this.isEnded) this.#options.onForecast(forecast);
  }

  settle(part: ScheduledSequence, offered: Candidates, verdict: VerifyResult, now: number): void {
    const tree = verdict.ownDraft ? ownChain(verdict.ownDraft) : offered;
    const start = this.cache!.tokens.length;
    for (const token of part.tokens) this.cache!.tokens.push(token);
    for (const node of verdict.path) this.cache!.tokens.push(tree.tokens[node]!);
    if (this.isEnded) return;
    if (verdict.error !== undefined) throw new Error(verdict.error);
    this.echo?.add(start, verdict.following);
    if (!part.draw) return;
    if (verdict.sampled.length === 0) {
      this.fail(new OutriderError("internal_error", "The model's logits are not numbers."));
      return;
    }

    const commit = this.#commit(tree, verdict);
    const hints = verdict.hints.slice(0, commit.tokens.length);
    this.known.push(...commit.tokens);
    this.#counter?.add(commit.tokens);
    this.#predictionUsage.read(this.#committer.output, MAX_MATCHED_TOKENS);
    this.echo = undefined;
    this.deadline.committed(commit.tokens.length, now);
    let wants: Wants = {};
    if (!commit.finish) {
      const { market } = this.#options.controller;
      this.speculator.advance(tree, commit.tokens, hints);
      wants = this.speculator.prepare(market, this.deadline.tokensPerStep, now);
    }
    this.#options.onCommit(commit, hints, wants);
    if (commit.finish) this.isEnded = true;
  }

  fail(error: unknown): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.#options.onError(error);
  }

  get #scoresPrompt(): boolean {
    return this.echo !== undefined && this.generation.topLogprobs !== undefined;
  }

  #commit(tree: Candidates, { path, sampled, staged }: VerifyResult): Commit {
    const at = this.length;
    const { logprobs, ...run } = this.#committer.commit(sampled);
    const drafted: Commit["drafted"] = { edge: [], backend: [] };
    for (const [node, depth] of tree.depths.entries()) {
      const counts = drafted[tree.sources[node]!] ?? [];
      drafted[tree.sources[node]!] = counts;
      while (counts.length <= depth) counts.push(0);
      counts[depth]!++;
    }
    return {
      at,
      ...run,
      logprobs: this.generation.topLogprobs === undefined ? undefined : logprobs,
      acceptedFrom: path.slice(0, Math.max(0, run.tokens.length - 1)).map((n) => tree.sources[n]!),
      drafted,
      ...staged,
      echo: this.echo?.finish(),
      finish: this.#finish(),
    };
  }

  #finish(): Commit["finish"] {
    const { finishReason, output } = this.#committer;
    if (!finishReason) return undefined;
    const { prediction } = this.#options;
    const accepted = this.#predictionUsage.read(output);
    return {
      reason: finishReason,
      cachedTokens: this.#cachedTokens ?? 0,
      acceptedPredictionTokens: accepted,
      rejectedPredictionTokens: prediction.length - accepted,
    };
  }
}
