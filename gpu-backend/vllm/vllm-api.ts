/** The few calls that are made to vLLM's HTTP server. */
import { z } from "zod";
import { errorMessage, OutriderError } from "../../core/protocol/errors.ts";
import { tokenList } from "../../core/protocol/generation.ts";
import type { Scored } from "../../core/protocol/tokens.ts";
import { unscored } from "../../core/text/output-processor.ts";

export interface Completion {
  /** The name under which vLLM serves it. */
  model: string;
  prompt: number[];
  maxTokens: number;
  /** For the plugin, from `encodeArgs`. */
  args: string;
  stopToken?: number;
  ignoreEos?: boolean;
  topLogprobs?: number;
  cacheSalt?: string;
}

const modelCard = z.object({
  id: z.string(),
  /** The hub id or folder that vLLM loaded. */
  root: z.string().nullish(),
  /** Null for a LoRA adapter. */
  max_model_len: z.int().nullish(),
});
const modelList = z.object({ data: z.array(modelCard) });
const failure = z.object({ error: z.object({ message: z.string() }) });
const choice = z.object({
  token_ids: tokenList.nullish(),
  logprobs: z
    .object({
      token_logprobs: z.array(z.number()),
      top_logprobs: z.array(z.record(z.string(), z.number())),
    })
    .nullish(),
});
const chunk = z.union([failure, z.object({ choices: z.array(choice) })]);

export type ModelCard = z.infer<typeof modelCard>;

const CALL_TIMEOUT_MS = 10_000;
const TOKEN_PREFIX = "token_id:";

export class VllmApi {
  readonly url: string;
  readonly #headers: Record<string, string> = { "content-type": "application/json" };

  /** `url` may end in /v1, as OpenAI's clients are given it. */
  constructor(url: string, apiKey: string | undefined) {
    if (!/^https?:$/.test(URL.parse(url)?.protocol ?? ""))
      throw new Error(`--vllm-url must start with http:// or https://, and is ${url}.`);
    this.url = url.replace(/(\/v1)?\/*$/, "");
    if (apiKey) this.#headers.authorization = `Bearer ${apiKey}`;
  }

  async listModels(): Promise<ModelCard[]> {
    const response = await this.#send("/v1/models", AbortSignal.timeout(CALL_TIMEOUT_MS));
    const list = modelList.safeParse(await response.json().catch(() => undefined));
    if (!list.success) throw new Error("It does not list its models as vLLM does.");
    return list.data.data;
  }

  async checkHealth(): Promise<void> {
    await (await this.#send("/health", AbortSignal.timeout(CALL_TIMEOUT_MS))).text();
  }

  /** Yields tokens as vLLM commits them. Aborting `signal` ends the request in vLLM too. */
  async *complete(completion: Completion, signal: AbortSignal): AsyncGenerator<Scored[]> {
    const response = await this.#send("/v1/completions", signal, toBody(completion));
    for await (const line of readLines(response)) {
      if (line === "data: [DONE]") return;
      if (!line.startsWith("data: ")) continue;
      const event = chunk.parse(JSON.parse(line.slice("data: ".length)));
      if ("error" in event) throw new Error(event.error.message);
      yield event.choices.flatMap((one) => readTokens(one, completion.topLogprobs));
    }
    throw new Error("The stream ended early.");
  }

  /** Throws an `OutriderError` if the request is at fault, and a plain error if vLLM is. */
  async #send(path: string, signal: AbortSignal, body?: string): Promise<Response> {
    const init = { method: body ? "POST" : "GET", headers: this.#headers, body, signal };
    const response = await fetch(this.url + path, init).catch((error) => {
      // A name with several addresses, such as localhost, fails with an empty AggregateError.
      const cause = error.cause?.errors?.[0] ?? error.cause ?? error;
      throw new Error(errorMessage(cause));
    });
    if (response.ok) return response;
    const reply = failure.safeParse(await response.json().catch(() => undefined));
    const reason = reply.data?.error.message ?? response.statusText;
    if (response.status === 400)
      throw new OutriderError("invalid_request", `vLLM refused the request: ${reason}`);
    const hint = response.status === 401 ? " Set VLLM_API_KEY to its key." : "";
    throw new Error(`${path} answered ${response.status} (${reason}).${hint}`);
  }
}

async function* readLines({ body }: Response): AsyncGenerator<string> {
  let rest = "";
  for await (const text of body!.pipeThrough(new TextDecoderStream())) {
    const lines = text.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop()!;
    yield* lines;
  }
}

function toBody(completion: Completion): string {
  const { model, prompt, maxTokens, args, stopToken, ignoreEos, topLogprobs } = completion;
  return JSON.stringify({
    model,
    prompt,
    max_tokens: maxTokens,
    stream: true,
    return_token_ids: true,
    return_tokens_as_token_ids: true,
    logprobs: topLogprobs,
    ignore_eos: ignoreEos,
    stop_token_ids: stopToken === undefined ? [] : [stopToken],
    cache_salt: completion.cacheSalt,
    // The plugin samples. These override any defaults from the model's generation_config.json.
    temperature: 0,
    repetition_penalty: 1,
    presence_penalty: 0,
    frequency_penalty: 0,
    vllm_xargs: { outrider: args },
  });
}

function readTokens({ token_ids, logprobs }: z.infer<typeof choice>, top?: number): Scored[] {
  return (token_ids ?? []).map((token, i) => {
    if (top === undefined) return unscored(token);
    if (!logprobs) throw new Error("It sent no log-probabilities.");
    // vLLM lists the sampled token among the alternatives, however unlikely it was.
    const listed = Object.entries(logprobs.top_logprobs[i]!).map(
      ([name, logprob]): Scored["top"][number] => [
        Number(name.slice(TOKEN_PREFIX.length)),
        logprob,
      ],
    );
    listed.sort((a, b) => b[1] - a[1] || a[0] - b[0]);
    return { token, logprob: logprobs.token_logprobs[i]!, top: listed.slice(0, top) };
  });
}
