/** Finds a vLLM server and its plugin, and keeps track of whether they are fit to use. */
import { basename, resolve } from "node:path";
import { errorMessage } from "../../core/protocol/errors.ts";
import { GREEDY } from "../../core/protocol/generation.ts";
import type { Scored } from "../../core/protocol/tokens.ts";
import { type Clock, sleep } from "../../core/util/clock.ts";
import type { Log } from "../../core/util/log.ts";
import { encodeArgs, type PluginHello } from "./messages.ts";
import type { StepRouter } from "./step-router.ts";
import type { Completion, VllmApi } from "./vllm-api.ts";

export interface VllmServerOptions {
  api: VllmApi;
  router: StepRouter;
  /** A hub id, or a folder's name. */
  modelId: string;
  socketPath: string;
  clock: Clock;
  log: Log;
}

export interface ServerFacts extends Pick<PluginHello, "identity"> {
  servedName: string;
  contextLength: number;
  vocabSize: number;
}

/** The probe's bias forces this token, which shows that the plugin's sampler has run. */
const PROBE_TOKEN = 7;
const PROBE_TIMEOUT_MS = 120_000;
const PROBE_PERIOD_MS = 500;
/** The plugin may have stopped asking for drafts, for up to 5 s. */
const PROBE_ATTEMPTS = 14;

export class VllmServer {
  readonly facts: ServerFacts;
  readonly router: StepRouter;
  /** Rejects if vLLM comes back with other logits, since the backend's fingerprint is then wrong. */
  readonly changed: Promise<never>;
  isUp = true;
  readonly #options: VllmServerOptions;
  readonly #onChanged: (error: Error) => void;
  #isChecking = false;
  #problem: string | undefined;

  static async connect(options: VllmServerOptions): Promise<VllmServer> {
    const facts = await examine(options).catch((error) => {
      throw new Error(`Cannot use the vLLM at ${options.api.url}: ${errorMessage(error)}`);
    });
    return new VllmServer(options, facts);
  }

  private constructor(options: VllmServerOptions, facts: ServerFacts) {
    const { promise, reject } = Promise.withResolvers<never>();
    this.facts = facts;
    this.router = options.router;
    this.changed = promise;
    this.#options = options;
    this.#onChanged = reject;
  }

  complete(completion: Omit<Completion, "model">, signal: AbortSignal): AsyncIterable<Scored[]> {
    return this.#options.api.complete({ ...completion, model: this.facts.servedName }, signal);
  }

  markDown(cause: unknown): void {
    const problem = errorMessage(cause);
    if (problem !== this.#problem) this.#options.log("error", "vllm_down", { problem });
    this.#problem = problem;
    this.isUp = false;
  }

  /** A server that was down may have restarted in any way, so it is examined again before use. */
  async check(): Promise<void> {
    if (this.#isChecking) return;
    this.#isChecking = true;
    try {
      await (this.isUp ? this.#options.api.checkHealth() : this.#recover());
    } catch (error) {
      this.markDown(error);
    }
    this.#isChecking = false;
  }

  async #recover(): Promise<void> {
    if (JSON.stringify(await examine(this.#options)) !== JSON.stringify(this.facts)) {
      this.#onChanged(new Error("vLLM came back with other weights or settings. Start again."));
      return;
    }
    this.isUp = true;
    this.#problem = undefined;
    this.#options.log("info", "vllm_up");
  }
}

async function examine(options: VllmServerOptions): Promise<ServerFacts> {
  const { api, modelId, socketPath, clock } = options;
  const cards = (await api.listModels()).filter((card) => card.max_model_len);
  const card = cards.find(({ id, root }) =>
    [id, root, root && basename(resolve(root))].includes(modelId),
  );
  if (!card) {
    const names = new Set(cards.map(({ id, root }) => root ?? id));
    throw new Error(`It serves ${[...names].join(", ") || "no model"}, but --model is ${modelId}.`);
  }
  for (let attempt = 0; attempt < PROBE_ATTEMPTS; attempt++) {
    const hello = await probe(card.id, options);
    if (hello) {
      const { vocab_size: vocabSize, identity } = hello;
      return { servedName: card.id, contextLength: card.max_model_len!, vocabSize, identity };
    }
    await sleep(clock, PROBE_PERIOD_MS);
  }
  throw new Error(
    `Its plugin did not connect to ${socketPath}. Both must run on one machine, as one user, ` +
      'and --vllm-socket must be the "socket" of its speculator_options.',
  );
}

/** Generates one token. Returns the plugin's hello, if it reported that step on the socket. */
async function probe(
  model: string,
  { api, router }: VllmServerOptions,
): Promise<PluginHello | undefined> {
  let heard: PluginHello | undefined;
  const tag = router.add((_report, _plan, hello) => {
    heard = hello;
    return { tokens: [] };
  });
  const sampling = { ...GREEDY, logitBias: [[PROBE_TOKEN, 1e9] as [number, number]] };
  const args = encodeArgs({ tag, sampling, promptLength: 1, committed: 0, retryToken: 0 }, 0);
  const signal = AbortSignal.timeout(PROBE_TIMEOUT_MS);
  const runs = await Array.fromAsync(
    api.complete({ model, prompt: [0], maxTokens: 1, args }, signal),
  ).finally(() => router.remove(tag));
  if (runs.flat()[0]?.token === PROBE_TOKEN) return heard;
  throw new Error(
    "It is running without Outrider's plugin. Install vllm-plugin/ beside it, and start it with " +
      `--speculative-config '{"method": "outrider", "num_speculative_tokens": 4}'.`,
  );
}
