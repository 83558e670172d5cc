/** Starts the real system, and times requests to it through the HTTP API. */
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { packagePath } from "../../gpu-backend/built.ts";
import type { EngineFlags, LinkFlag } from "../../local/engine-flags.ts";
import { type Stack, type StackOptions, startStack } from "../../local/stack.ts";
import {
  type CompletionParams,
  Outrider,
  type Speculation,
  type SpeculationParams,
} from "../../sdk/index.ts";

export interface BenchFlags extends EngineFlags, LinkFlag {
  rounds: number;
}

export interface Timed {
  text: string;
  tokens: number;
  speculation: Omit<Speculation, "accepted_by">;
  totalMs: number;
  /** From the first token to the last. */
  decodeMs: number;
  /** The longest wait between two steps' tokens. */
  worstGapMs: number;
}

export const MODES = {
  off: { drafter: "none" },
  on: {},
  edge_only: { edge_only: true },
} satisfies Record<string, SpeculationParams>;

export const WORKER_URL = pathToFileURL(packagePath("sdk/dist/device-worker.js"));

export interface Rig extends Stack, AsyncDisposable {
  client: Outrider;
  /** Fetches the first backend's `/status`. */
  status(): Promise<
    Record<"weight_bytes" | "resident_bytes" | "peak_resident_bytes" | "engine_ms", number>
  >;
  time(
    params: CompletionParams,
    mode: SpeculationParams,
    onStep?: (step: number) => void,
  ): Promise<Timed>;
}

export async function startRig(options: EngineFlags & Partial<StackOptions>): Promise<Rig> {
  const stateDir = mkdtempSync(join(tmpdir(), "outrider-bench-"));
  const stack = await startStack({
    host: "127.0.0.1",
    port: 0,
    http2: true,
    linkDelayMs: 0,
    variables: {},
    stateDir,
    onLog() {},
    ...options,
  });
  const client = new Outrider({ baseURL: stack.url, maxRetries: 0 });
  return {
    ...stack,
    client,
    status: async () =>
      (await fetch(`${stack.backends[0]!.url}/status`)).json() as ReturnType<Rig["status"]>,
    time: (...args) => time(client, ...args),
    async [Symbol.asyncDispose]() {
      await stack.stop();
      rmSync(stateDir, { recursive: true, force: true });
    },
  };
}

/** Times one streamed request. Learning and prefix caching are off, so requests are independent. */
async function time(
  client: Outrider,
  params: CompletionParams,
  mode: SpeculationParams,
  onStep?: (step: number) => void,
): Promise<Timed> {
  const startedAt = performance.now();
  const chunks = client.completions.stream({
    ...params,
    speculation: { ...mode, learn: false },
    cache_salt: crypto.randomUUID(),
    stream_options: { include_usage: true },
  });
  const arrivals: number[] = [];
  let text = "";
  for await (const { choices, usage, speculation } of chunks) {
    if (usage && speculation) {
      const [totalMs, decodeMs] = [performance.now() - startedAt, arrivals.at(-1)! - arrivals[0]!];
      const worstGapMs = Math.max(...arrivals.slice(1).map((at, i) => at - arrivals[i]!));
      return { text, tokens: usage.completion_tokens, speculation, totalMs, decodeMs, worstGapMs };
    }
    if (!choices[0]!.text) continue;
    text += choices[0]!.text;
    arrivals.push(performance.now());
    onStep?.(arrivals.length);
  }
  throw new Error("A stream ended without its usage.");
}

/**
 * Runs every contender on every item, with the order reversed from one item to the next, so that a
 * machine whose speed drifts favours none of them.
 */
export async function interleave<Item, Name extends string, Result>(
  items: readonly Item[],
  contenders: Record<Name, (item: Item) => Promise<Result>>,
): Promise<Record<Name, Result>[]> {
  const names = Object.keys(contenders) as Name[];
  const results: Record<Name, Result>[] = [];
  for (const item of items) {
    const result = {} as Record<Name, Result>;
    for (const name of names) result[name] = await contenders[name](item);
    results.push(result);
    names.reverse();
  }
  return results;
}

export function repeat<T>(rounds: number, items: (round: number) => T[]): T[] {
  return Array.from({ length: rounds }, (_, round) => items(round)).flat();
}
