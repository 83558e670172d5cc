import { APIError, ConnectionError } from "./errors.ts";

export interface ClientOptions {
  /** With or without `/v1`. Default: `http://127.0.0.1:8787`. */
  baseURL?: string;
  /** An API key, or in a browser a session token. */
  apiKey?: string;
  /** How often to try again after a lost connection, a 429 or a 5xx. Default: 4. */
  maxRetries?: number;
  fetch?: typeof fetch;
}

export interface RequestOptions {
  signal?: AbortSignal;
  /** Identifies a completion, so that sending it again is safe. Default: a random one for each call. */
  idempotencyKey?: string;
}

export interface Call extends RequestOptions {
  method: "GET" | "POST" | "DELETE";
  path: string;
  body?: object;
  lastEventId?: string;
  /** Set if the call is not idempotent. It is then retried only after a 429. */
  isUnsafeToRepeat?: boolean;
}

const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 60_000;

/** Sends requests to the API, and retries them after transient failures. */
export class Http {
  readonly maxRetries: number;
  readonly baseURL: string;
  readonly apiKey: string | undefined;
  readonly #fetch: typeof fetch;

  constructor(options: ClientOptions, prefix = "/v1") {
    const { baseURL = "http://127.0.0.1:8787", maxRetries = 4 } = options;
    this.maxRetries = maxRetries;
    this.baseURL = `${new URL(baseURL).href.replace(/(\/v1)?\/*$/, "")}${prefix}`;
    this.apiKey = options.apiKey;
    // Browsers and Workers refuse a `fetch` that is called as some other object's method.
    this.#fetch = (url, init) => (options.fetch ?? fetch)(url, init);
  }

  json<T>(call: Call): Promise<T> {
    return this.send(call, (response) => response.json() as Promise<T>);
  }

  /** Sends a call, and passes a successful response to `read`. A failure of `read` counts as a lost connection. */
  async send<T>(call: Call, read: (response: Response) => T | Promise<T>): Promise<T> {
    const init = this.#createInit(call);
    for (let attempt = 0; ; attempt++) {
      let response: Response | undefined;
      let error: Error;
      try {
        response = await this.#fetch(this.baseURL + call.path, init);
        if (response.ok) return await read(response);
        error = new APIError(await response.json().catch(() => undefined), response);
      } catch (cause) {
        error = new ConnectionError(`No usable reply came from ${this.baseURL}.`, { cause });
      }
      call.signal?.throwIfAborted();
      const isTransient = error instanceof ConnectionError || response!.status >= 500;
      const mayRetry = response?.status === 429 || (isTransient && !call.isUnsafeToRepeat);
      if (!mayRetry || attempt >= this.maxRetries) throw error;
      await backOff(attempt, call.signal, response?.headers.get("retry-after"));
    }
  }

  #createInit({ method, body, signal, idempotencyKey, lastEventId }: Call): RequestInit {
    const headers = new Headers();
    if (this.apiKey) headers.set("authorization", `Bearer ${this.apiKey}`);
    if (body) headers.set("content-type", "application/json");
    if (idempotencyKey) headers.set("idempotency-key", idempotencyKey);
    if (lastEventId) headers.set("last-event-id", lastEventId);
    return { method, headers, signal, body: body && JSON.stringify(body) };
  }
}

/** Waits before a retry: for `retryAfter` seconds if given, or else with exponential backoff. */
export function backOff(
  attempt: number,
  signal: AbortSignal | undefined,
  retryAfter?: string | null,
): Promise<void> {
  const jittered = FIRST_DELAY_MS * 2 ** attempt * (0.75 + Math.random() / 2);
  const delayMs = Math.min(MAX_DELAY_MS, 1000 * Number(retryAfter) || jittered);
  return new Promise((resolve, reject) => {
    const abort = (): void => {
      clearTimeout(timer);
      reject(signal?.reason);
    };
    const timer = setTimeout(() => {
      signal?.removeEventListener("abort", abort);
      resolve();
    }, delayMs);
    signal?.addEventListener("abort", abort, { once: true });
  });
}
