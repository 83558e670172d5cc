import type { Call, Http, RequestOptions } from "./http.ts";
import { streamChunks } from "./stream.ts";
import type { SharedParams } from "./types.ts";

/** Calls one API that generates text: chat, or completions. */
export class Completions<Params extends SharedParams, Whole, Chunk> {
  readonly #http: Http;
  readonly #path: string;
  readonly #session: string | undefined;

  constructor(http: Http, path: string, session?: string) {
    this.#http = http;
    this.#path = path;
    this.#session = session;
  }

  /** Resolves to the whole answer. */
  create(params: Params, options?: RequestOptions): Promise<Whole> {
    return this.#http.json(this.#createCall(params, false, options));
  }

  /**
   * Nothing is sent until the loop starts, and leaving the loop closes the request.
   *
   * @example
   * for await (const chunk of client.completions.stream({ prompt: "Once" })) {
   *   process.stdout.write(chunk.choices[0]?.text ?? "");
   * }
   */
  stream(params: Params, options?: RequestOptions): AsyncGenerator<Chunk> {
    const session = this.#session ?? params.session;
    return streamChunks(this.#http, this.#createCall(params, true, options), session);
  }

  #createCall(params: Params, stream: boolean, options: RequestOptions = {}): Call {
    const body = { ...params, session: this.#session ?? params.session, stream };
    // `randomUUID` is missing from pages that are served over plain HTTP.
    const { signal, idempotencyKey = crypto.getRandomValues(new Uint32Array(4)).join("-") } =
      options;
    return { method: "POST", path: this.#path, body, signal, idempotencyKey };
  }
}
