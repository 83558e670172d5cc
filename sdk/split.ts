import { type DeviceOptions, DeviceThread, type Provider } from "./device-thread.ts";
import type { SharedParams } from "./types.ts";

export type { DeviceOptions, Provider };

type ServerOnly = "model" | "n" | "logit_bias" | "prediction" | "slo" | "session" | "cache_salt";

export type SplitParams = Omit<SharedParams, ServerOnly | "stream_options" | "speculation"> & {
  speculation?: { max_nodes?: number; min_nodes?: number };
} & (
    | { prompt: string }
    | { messages: { role: "system" | "user" | "assistant"; content: string }[] }
  );

export interface SplitTotals {
  finish_reason: "stop" | "length";
  seed: number;
  usage: { prompt_tokens: number; completion_tokens: number };
  speculation: { steps: number; drafted: number; accepted: number };
  link: { sent_bytes: number; received_bytes: number; prompt_chunks: number };
}

/** The last chunk has the totals. */
export type SplitChunk = { text: string } & Partial<SplitTotals>;

/**
 * A model whose first layers and head run here, and whose middle runs on a backend. Only hidden
 * states cross the network. The text can be recovered from them, so this is not a guarantee of privacy.
 *
 * @example
 * const model = new SplitModel({ baseURL, apiKey });
 * for await (const { text } of model.stream({ prompt: "Once" })) process.stdout.write(text);
 * model.close();
 */
export class SplitModel {
  /** Resolves once both ends of the model are downloaded and running. */
  readonly ready: Promise<{ provider: Provider }>;
  readonly #thread: DeviceThread;

  constructor({ workerURL, ...options }: DeviceOptions = {}) {
    this.#thread = new DeviceThread(workerURL);
    this.ready = this.#thread.call("loadSplit", options);
    this.ready.catch(() => {});
  }

  async *stream(
    params: SplitParams,
    { signal }: { signal?: AbortSignal } = {},
  ): AsyncGenerator<SplitChunk> {
    await this.ready;
    yield* this.#thread.stream<SplitChunk>("generate", [params], signal);
  }

  /** Resolves to the whole answer. */
  async create(
    params: SplitParams,
    options?: { signal?: AbortSignal },
  ): Promise<{ text: string } & SplitTotals> {
    let whole: SplitChunk = { text: "" };
    for await (const chunk of this.stream(params, options))
      whole = { ...chunk, text: whole.text + chunk.text };
    return whole as Required<SplitChunk>;
  }

  close(): void {
    this.#thread.close();
  }
}
