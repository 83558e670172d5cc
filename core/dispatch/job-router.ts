/** The worker's half of routing: what identifies a request's prefix, and which Dispatcher takes it. */

import type { Generation, Input } from "../protocol/generation.ts";
import type { Clock } from "../util/clock.ts";
import { hashString } from "../util/hash.ts";
import { LruMap } from "../util/lru-map.ts";
import type { Job } from "./answer.ts";
import type { BackendRing } from "./backend-ring.ts";

export interface RouteRequest {
  requestId: string;
  /** One for each choice. */
  generations: readonly Pick<Generation, "input" | "cacheScope">[];
  session?: string | undefined;
  /** The client's own name for a prefix or a conversation: `prompt_cache_key`. */
  cacheKey?: string | undefined;
}

type Routed = Required<Pick<Job, "affinity" | "route">>;

/** Plain prompts have one home if they share this many leading characters. */
const PROMPT_KEY_LENGTH = 128;
/** Chats have one home if they share their system prompt, and this much of the first user message. */
const CHAT_KEY_LENGTH = 4096;
/** A client's key is hashed for each prompt of a batch, so only this much of it is read. */
const CACHE_KEY_LENGTH = 1024;
/** A prompt shorter than this costs less to prefill again than to wait for a busier backend. */
const STICKY_LENGTH = 1024;
const CHARACTERS_PER_TOKEN = 4;
/** A key with more requests than this in one window is too busy for one home, and is not used. */
const HOT_KEY = { requests: 64, windowMs: 10_000 };
const COUNTED_KEYS = 4096;

export class JobRouter {
  readonly #clock: Clock;
  readonly #counts = new LruMap(COUNTED_KEYS, () => ({ since: 0, current: 0, previous: 0 }));

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Routes each choice. They share a Dispatcher, which counts them as one concurrent request. */
  route(request: RouteRequest, ring: BackendRing<{ url: string }>, shards: number): Routed[] {
    const byInput = new Map<Input, Routed>();
    const cacheKey = request.cacheKey?.slice(0, CACHE_KEY_LENGTH);
    let shard: number | undefined;
    return request.generations.map(({ input, cacheScope }) => {
      const known = byInput.get(input);
      if (known) return known;
      const { key, opening, isSticky } = describe(input, request.session, cacheKey);
      const hash = (...parts: string[]): string =>
        String(hashString([cacheScope, ...parts].join()));
      const conversation = this.#unlessHot(hash(key, opening), request.requestId);
      const affinity = this.#unlessHot(hash(key), conversation);
      shard ??= ring.chooseShard(affinity, conversation, shards);
      const routed = { affinity, route: { conversation, isSticky, shard } };
      byInput.set(input, routed);
      return routed;
    });
  }

  /** Counts a use of `key`. Returns it, or `fallback` if it is hot. */
  #unlessHot(key: string, fallback: string): string {
    const now = this.#clock.now();
    const count = this.#counts.of(key);
    const windows = Math.floor((now - count.since) / HOT_KEY.windowMs);
    if (windows > 0)
      Object.assign(count, { since: now, current: 0, previous: windows > 1 ? 0 : count.current });
    return Math.max(++count.current, count.previous) > HOT_KEY.requests ? fallback : key;
  }
}

/**
 * `key` chooses the backend. `opening` tells apart the conversations that share a key, and is the same
 * in every turn of a chat.
 */
function describe(
  input: Input,
  session: string | undefined,
  cacheKey: string | undefined,
): { key: string; opening: string; isSticky: boolean } {
  if (session !== undefined && cacheKey === undefined)
    return { key: session, opening: "", isSticky: true };
  if ("messages" in input) {
    const { messages } = input;
    const turn = Math.max(
      0,
      messages.findIndex(({ role }) => role !== "system"),
    );
    const system = messages
      .slice(0, turn)
      .map(({ content }) => content)
      .join();
    const opening = messages[turn]!.content;
    const isLong = system.length + opening.length >= STICKY_LENGTH || messages.length > turn + 1;
    const key = cacheKey ?? `${system},${opening.slice(0, CHAT_KEY_LENGTH)}`;
    return { key, opening: session ?? opening, isSticky: isLong || cacheKey !== undefined };
  }
  if (cacheKey !== undefined) return { key: cacheKey, opening: session ?? "", isSticky: true };
  const [prompt, scale] = "text" in input ? [input.text, 1] : [input.tokens, CHARACTERS_PER_TOKEN];
  const key = String(prompt.slice(0, PROMPT_KEY_LENGTH / scale));
  return { key, opening: String(prompt), isSticky: prompt.length * scale >= STICKY_LENGTH };
}
