import { OutriderError } from "../../core/protocol/errors.ts";
import { type Commit, WINDOW_TOKENS } from "../../core/protocol/frames.ts";
import type { Scored } from "../../core/protocol/tokens.ts";
import type {
  GenerationHandle,
  GenerationListener,
  GenerationRequest,
} from "../../core/scheduler/generator.ts";
import { PredictionUsage } from "../../core/scheduler/prediction-usage.ts";
import { PromptEcho } from "../../core/scheduler/prompt-echo.ts";
import type { DrafterFrame } from "../../core/speculation/draft-source.ts";
import { openOutput } from "../../core/text/open-output.ts";
import type { OutputProcessor } from "../../core/text/output-processor.ts";
import { sha256 } from "../model-files/cache.ts";
import { ChainDrafter, type ChainDrafterOptions } from "./chain-drafter.ts";
import { encodeArgs } from "./messages.ts";
import type { StepRouter } from "./step-router.ts";
import type { Completion } from "./vllm-api.ts";

export interface VllmSequenceOptions extends ChainDrafterOptions {
  router: StepRouter;
  /** Two tokens that are seldom sampled. See `VllmSequence`. */
  retryTokens: readonly number[];
  complete(completion: Omit<Completion, "model">, signal: AbortSignal): AsyncIterable<Scored[]>;
  onEnd(): void;
}

/** An answer that another backend began is matched with its prediction this many tokens a step. */
const MAX_MATCHED_TOKENS = 512;

/**
 * One answer that vLLM generates. It is usually one streamed request. A new request continues the
 * answer after its client has fallen behind, since vLLM cannot pause, and after a retry token.
 *
 * The retry token is a stop token that the plugin emits when it cannot sample, usually because a
 * grammar's mask is late. Each request carries its first mask, so it yields at least one token.
 * The model may also choose the retry token itself, so requests alternate between two of them: the
 * next request takes it as an ordinary token. If neither request yields a token, the answer fails.
 */
export class VllmSequence implements GenerationHandle {
  /** Whether the present request has given a token, and so is past vLLM's queue. */
  isRunning = false;
  readonly #request: GenerationRequest;
  readonly #listener: GenerationListener;
  readonly #options: VllmSequenceOptions;
  readonly #outputProcessor: OutputProcessor;
  readonly #predictionUsage: PredictionUsage;
  #drafter: ChainDrafter;
  /** For a request with `echo`, until its first commit. */
  #echo: PromptEcho | undefined;
  /** Present while there is a request to vLLM. */
  #stream: AbortController | undefined;
  #requestCount = 0;
  /** How many requests in a row have given no token. */
  #emptyRequests = 0;
  #ackedLength: number;
  #isEnded = false;

  constructor(
    request: GenerationRequest,
    listener: GenerationListener,
    options: VllmSequenceOptions,
  ) {
    const { generation, prompt, prediction, committed, maxTokens } = request;
    const { vocabulary } = options;
    this.#request = request;
    this.#listener = listener;
    this.#options = options;
    this.#ackedLength = committed.length;
    this.#outputProcessor = openOutput(request, vocabulary);
    if (generation.echo && committed.length === 0)
      this.#echo = new PromptEcho({ generation, prompt, vocabulary, send: undefined });
    this.#predictionUsage = new PredictionUsage(prediction);
    this.#drafter = this.#createDrafter();
    Promise.resolve()
      .then(() => (maxTokens === 0 ? this.#commitStep([]) : this.#resume()))
      .catch((error) => this.fail(error));
  }

  get length(): number {
    return this.#outputProcessor.output.length;
  }

  get isPaused(): boolean {
    return this.length - this.#ackedLength >= (this.#request.window ?? WINDOW_TOKENS);
  }

  draft(frame: DrafterFrame): void {
    this.#drafter.receive(frame);
  }

  acknowledge(length: number): void {
    this.#ackedLength = Math.max(this.#ackedLength, length);
    this.#resume();
  }

  acknowledgeEcho(length: number): void {
    this.#echo?.acknowledge(length);
  }

  cancel(): void {
    if (this.#isEnded) return;
    this.#isEnded = true;
    this.#stream?.abort();
    this.#drafter.close();
    this.#options.onEnd();
  }

  fail(error: unknown): void {
    if (this.#isEnded) return;
    this.cancel();
    this.#listener.onError(error);
  }

  #resume(): void {
    if (this.#isEnded || this.#stream || this.isPaused) return;
    const stream = new AbortController();
    this.#stream = stream;
    this.#runRequest(stream.signal)
      .catch((error) => this.fail(error))
      .finally(() => {
        stream.abort();
        this.#stream = undefined;
        this.isRunning = false;
        this.#resume();
      });
  }

  async #runRequest(signal: AbortSignal): Promise<void> {
    const { router, retryTokens, complete } = this.#options;
    const start = this.length;
    // The plugin may have reported tokens that the last request never streamed, and the drafter
    // cannot take them back.
    if (this.#drafter.output.length > start) {
      const stale = this.#drafter;
      // If this throws, ending the answer closes the stale one, which must happen only once.
      this.#drafter = this.#createDrafter();
      stale.close();
    }
    const retryToken = retryTokens[this.#requestCount++ % retryTokens.length]!;
    const tag = router.add((report, plan) =>
      signal.aborted ? { tokens: [] } : this.#drafter.step(report, plan, retryToken),
    );
    try {
      for await (const run of complete(this.#describeRequest(tag, retryToken), signal)) {
        this.isRunning = true;
        const retryAt = run.findIndex(({ token }) => token === retryToken);
        const rest = retryAt < 0 ? run : run.slice(0, retryAt);
        while (rest.length > 0 && !this.#isEnded) this.#commitStep(rest);
        if (this.#isEnded) return;
        this.#drafter.catchUp(this.#outputProcessor.output);
        if (retryAt >= 0 || this.isPaused) break;
      }
    } finally {
      router.remove(tag);
    }
    this.#emptyRequests = this.length > start ? 0 : this.#emptyRequests + 1;
    if (this.#emptyRequests === retryTokens.length)
      throw new OutriderError("internal_error", "vLLM could not sample a token. See its log.");
  }

  #describeRequest(tag: string, retryToken: number): Omit<Completion, "model"> {
    const { generation, prompt, maxTokens } = this.#request;
    const { output } = this.#outputProcessor;
    const args = {
      tag,
      sampling: generation.sampling,
      promptLength: prompt.length,
      committed: output.length,
      retryToken,
      mask: this.#drafter.computeMask(),
    };
    return {
      prompt: prompt.concat(output),
      maxTokens: maxTokens - output.length,
      args: encodeArgs(args, this.#options.vocabulary.size),
      stopToken: retryToken,
      ignoreEos: generation.ignoreEos,
      topLogprobs: generation.topLogprobs,
      cacheSalt: sha256(generation.cacheScope),
    };
  }

  /** Removes one step's tokens from the start of `run`, and commits them. vLLM may stream several. */
  #commitStep(run: Scored[]): void {
    if (this.#isEnded) return;
    const at = this.length;
    const { acceptedFrom, drafted, wants } = this.#drafter.takeStep(at);
    const { logprobs, ...step } = this.#outputProcessor.commit(
      run.splice(0, acceptedFrom.length + 1),
    );
    const commit: Commit = {
      at,
      ...step,
      logprobs: this.#request.generation.topLogprobs === undefined ? undefined : logprobs,
      acceptedFrom: acceptedFrom.slice(0, Math.max(0, step.tokens.length - 1)),
      drafted,
      echo: this.#echo?.finish(),
      finish: this.#finish(),
    };
    this.#echo = undefined;
    this.#listener.onOutput({ type: "commit", commit, hints: [], ...(!commit.finish && wants) });
    // Only now, so that a last commit which cannot be sent still fails the answer.
    if (commit.finish) this.cancel();
  }

  #finish(): Commit["finish"] {
    const { ending, output } = this.#outputProcessor;
    const accepted = this.#predictionUsage.read(output, ending ? undefined : MAX_MATCHED_TOKENS);
    return (
      ending && {
        ...ending,
        // vLLM tells this only after a stream's last token, and most streams are closed before that.
        cachedTokens: 0,
        acceptedPredictionTokens: accepted,
        rejectedPredictionTokens: this.#request.prediction.length - accepted,
      }
    );
  }

  #createDrafter(): ChainDrafter {
    const { output } = this.#outputProcessor;
    return new ChainDrafter(this.#request, output, this.#options, (error) => this.fail(error));
  }
}
