/** Calls into a worker thread. They run one at a time, in the order in which they were made. */
import { basename } from "node:path";
import { parentPort, Worker, workerData } from "node:worker_threads";
import {
  errorMessage,
  type Failure,
  OutriderError,
  toFailure,
} from "../../core/protocol/errors.ts";
import { entryPath } from "../built.ts";

// biome-ignore lint/suspicious/noExplicitAny: this stands for any method's arguments
type Methods = Record<string, (...args: any[]) => unknown>;
type Reply = { value: unknown } | { failure: Failure } | { error: string };
type Call = PromiseWithResolvers<unknown> & { onNews?(...news: never[]): void };

export class Thread<T extends Methods> {
  /** Rejects if the thread dies before `close`. */
  readonly crashed: Promise<never>;
  readonly #worker: Worker;
  readonly #pending: Call[] = [];
  #death: Error | undefined;
  #isTerminating = false;

  /** `source` is the path of the thread's module in the project, without its extension. */
  constructor(source: string, options: unknown) {
    const { promise, reject } = Promise.withResolvers<never>();
    this.crashed = promise;
    promise.catch(() => {}); // Not every thread is watched.
    this.#worker = new Worker(entryPath(source), { workerData: options });
    this.#worker.on("message", (message: Reply | { news: never[] }) =>
      "news" in message ? this.#pending[0]!.onNews?.(...message.news) : this.#settle(message),
    );
    const die = (problem: string): void => {
      this.#death ??= new Error(problem);
      for (const call of this.#pending.splice(0)) call.reject(this.#death);
      if (!this.#isTerminating) reject(new Error(problem));
    };
    this.#worker.on("error", (error: unknown) => die(errorMessage(error)));
    // A thread that calls `process.exit`, or runs out of work, raises no error.
    this.#worker.on("exit", (code) => die(`The ${basename(source)} exited with code ${code}.`));
  }

  call<K extends keyof T & string>(
    method: K,
    ...args: Parameters<T[K]>
  ): Promise<Awaited<ReturnType<T[K]>>> {
    if (this.#death) return Promise.reject(this.#death);
    const call = Promise.withResolvers<unknown>();
    // Replies are matched by order, so a call that cannot be sent must not join the queue.
    this.#worker.postMessage([method, args]);
    this.#pending.push(call);
    return call.promise as Promise<Awaited<ReturnType<T[K]>>>;
  }

  /** Hears what the latest call passes to `notify` as it runs. */
  listen(onNews: Call["onNews"]): void {
    const call = this.#pending.at(-1);
    if (call) call.onNews = onNews;
  }

  /** Lets the call in progress finish first: native code cannot be stopped safely in mid-run. */
  async close(): Promise<void> {
    await this.#pending.at(-1)?.promise.catch(() => {});
    this.#death ??= new Error("The thread is closed.");
    await Promise.allSettled(this.#pending.map((call) => call.promise));
    this.#isTerminating = true;
    await this.#worker.terminate();
  }

  #settle(reply: Reply): void {
    const call = this.#pending.shift()!;
    if ("value" in reply) call.resolve(reply.value);
    else
      call.reject("failure" in reply ? OutriderError.from(reply.failure) : new Error(reply.error));
  }
}

/** The thread's side. `start` gets the options, and returns the methods to offer. */
export async function serve<O, T extends Methods>(
  start: (options: O) => T | Promise<T>,
): Promise<T> {
  const methods = await start(workerData as O);
  let queue = Promise.resolve();
  parentPort!.on("message", ([method, args]: [string, unknown[]]) => {
    queue = queue.then(async () =>
      parentPort!.postMessage(await replyTo(() => methods[method]!(...args))),
    );
  });
  return methods;
}

export function notify(...news: unknown[]): void {
  parentPort!.postMessage({ news });
}

async function replyTo(call: () => unknown): Promise<Reply> {
  try {
    return { value: await call() };
  } catch (error) {
    return error instanceof OutriderError
      ? { failure: toFailure(error) }
      : { error: errorMessage(error) };
  }
}
