/** The thread in which a device computes: a Web Worker, or in Node a worker thread. */
import { APIError, ConnectionError, OutriderError } from "./errors.ts";
import type { ClientOptions } from "./http.ts";

export type Provider = "webgpu" | "wasm";

export interface DeviceOptions extends Omit<ClientOptions, "fetch"> {
  /** Optional where the pool has one model. */
  model?: string;
  /** Default: WebGPU where there is a real GPU, and WASM elsewhere. */
  provider?: Provider;
  /** Where `device-worker.js` is served, if a bundler has not placed it beside this module. */
  workerURL?: string | URL;
}

export type Order = { id: number; method: string; args: unknown[] } | { id: number; cancel: true };

export type Reply = { id: number } & (
  | { item: unknown }
  | { isDone: true }
  | { error: { name: string; message: string; code?: string; status?: number; param?: string } }
);

interface Port {
  postMessage(order: Order): void;
  terminate(): unknown;
}

/** Starts the thread, and calls its methods by posting messages. */
export class DeviceThread {
  readonly #port: Port;
  readonly #listeners = new Map<number, (reply: Reply) => void>();
  #nextId = 0;
  #ended: string | undefined;

  constructor(url: string | URL | undefined) {
    const onReply = (reply: Reply): void => this.#listeners.get(reply.id)?.(reply);
    const onError = ({ message = "its script could not be loaded" }): void =>
      this.close(`The device's worker failed: ${message}`);
    this.#port = startWorker(url, onReply, onError);
  }

  async call<T>(method: string, ...args: unknown[]): Promise<T> {
    let last: T | undefined;
    for await (last of this.stream<T>(method, args));
    return last as T;
  }

  /** Calls a method in the thread and yields its items. Leaving the loop, or aborting, cancels it. */
  async *stream<T>(method: string, args: unknown[], signal?: AbortSignal): AsyncGenerator<T> {
    const id = this.#nextId++;
    const replies: Reply[] = [];
    let onChange = (): void => {};
    const wake = (): void => onChange();
    this.#listeners.set(id, (reply) => {
      replies.push(reply);
      wake();
    });
    signal?.addEventListener("abort", wake);
    try {
      if (!this.#ended) this.#port.postMessage({ id, method, args });
      for (;;) {
        signal?.throwIfAborted();
        if (this.#ended) throw new OutriderError(this.#ended);
        const reply = replies.shift();
        if (!reply)
          await new Promise<void>((resolve) => {
            onChange = resolve;
          });
        else if ("item" in reply) yield reply.item as T;
        else if ("error" in reply) throw revive(reply.error);
        else return;
      }
    } finally {
      signal?.removeEventListener("abort", wake);
      this.#listeners.delete(id);
      if (!this.#ended) this.#port.postMessage({ id, cancel: true });
    }
  }

  close(reason = "The device was closed."): void {
    this.#ended ??= reason;
    this.#port.terminate();
    for (const [id, listener] of this.#listeners) listener({ id, isDone: true });
  }
}

function startWorker(
  url: string | URL | undefined,
  onReply: (reply: Reply) => void,
  onError: (error: { message?: string }) => void,
): Port {
  if (typeof Worker === "function") {
    // Bundlers find a worker's script only if it is written in exactly this form.
    const worker = url
      ? new Worker(url, { type: "module" })
      : new Worker(new URL("./device-worker.js", import.meta.url), { type: "module" });
    worker.onmessage = ({ data }) => onReply(data);
    worker.onerror = onError;
    return worker;
  }
  const threads = Object(globalThis).process?.getBuiltinModule?.("node:worker_threads");
  if (!threads || typeof WebSocket !== "function")
    throw new OutriderError("A device needs a browser, or Node 22 or later.");
  return new threads.Worker(url ?? new URL("./device-worker.js", import.meta.url), { execArgv: [] })
    .on("message", onReply)
    .on("error", onError);
}

/** Rebuilds an error from the thread, since a posted message does not keep its class. */
function revive(error: Extract<Reply, { error: unknown }>["error"]): Error {
  if (error.name === "ConnectionError") return new ConnectionError(error.message);
  if (!error.code) return new OutriderError(error.message);
  return new APIError({ error }, new Response(null, { status: error.status }));
}
