/** The backends that a Dispatcher knows, the links that it needs, and the choice of one backend. */
import { findUnmet, type Requirement } from "../protocol/capabilities.ts";
import { type Failure, OutriderError } from "../protocol/errors.ts";
import { LruMap } from "../util/lru-map.ts";
import { Notifier } from "../util/notifier.ts";
import type { JobRoute } from "./answer.ts";
import { BackendClient, type BackendClientOptions, SILENCE_MS } from "./backend-client.ts";
import { BackendRing } from "./backend-ring.ts";

export interface Need {
  model: string;
  /** Set for an answer that has begun. */
  fingerprint?: string | undefined;
  requirements?: readonly Requirement[] | undefined;
  /** Chooses the home backend. Without it, the least loaded of the linked backends is used. */
  affinity?: string;
  route?: JobRoute | undefined;
  /** Asked only when every queue is full. */
  mayOverfill?(): boolean;
}

export const POOL_FULL: Failure = {
  code: "overloaded",
  message: "Every backend's queue is full. Try again shortly.",
};

/** A request may go to its home or to one of the backends after it: this many in all. */
const CANDIDATES = 8;
/** If those are full or silent, the search widens by this factor. For full ones it widens once. */
const WIDENING = 4;
/** A cached prefix is worth this many sequences of extra load, plus a share of the lowest load. */
const AFFINITY_SLACK = { sequences: 4, share: 0.25 };
const REMEMBERED_CONVERSATIONS = 16_384;
/** How long candidates may take to answer before the request goes on without them. */
const STRAGGLER_MS = 300;

export class Pool {
  readonly #options: BackendClientOptions;
  readonly #backends = new Map<string, BackendClient>();
  /** Where each conversation last went, which after a spill-over is not its home. */
  readonly #recent = new LruMap<{ backend?: BackendClient }>(REMEMBERED_CONVERSATIONS, () => ({}));
  readonly #changed = new Notifier();
  #ring = new BackendRing<BackendClient>([]);

  constructor(options: BackendClientOptions) {
    this.#options = {
      ...options,
      onFrames: (backend, frames) => {
        options.onFrames(backend, frames);
        if (frames.some(({ type }) => type === "status")) this.#changed.notify();
      },
      onDown: (backend) => {
        options.onDown(backend);
        this.#changed.notify();
      },
    };
  }

  get backends(): BackendClient[] {
    return [...this.#backends.values()];
  }

  setUrls(urls: readonly string[]): void {
    const listed = new Set(urls);
    for (const url of listed) {
      if (!this.#backends.has(url)) this.#backends.set(url, new BackendClient(url, this.#options));
    }
    for (const backend of this.#backends.values()) backend.isRetiring = !listed.has(backend.url);
    this.#ring = new BackendRing(this.backends.filter((backend) => !backend.isRetiring));
  }

  /** Retries the links that are in use, and closes the others. */
  maintain(): void {
    for (const backend of this.#backends.values()) {
      if (backend.isRetiring && backend.sequences === 0) {
        backend.close();
        this.#backends.delete(backend.url);
      } else {
        backend.maintain();
      }
    }
  }

  /** Links to `backends`, and waits until they have answered, or one is ready and the rest are late. */
  async link(backends = this.backends, isFit = (one: BackendClient) => one.isReady): Promise<void> {
    const { clock } = this.#options;
    for (const backend of backends) backend.use();
    const isServed = (): boolean => backends.some(isFit);
    if (isServed()) return;
    await this.#changed.until(() => isServed() || !backends.some(isConnecting), clock, SILENCE_MS);
    // A backend that has failed before delays nobody who has another.
    const isComplete = (): boolean => !backends.some((one) => one.isConnecting && !one.problem);
    if (isServed()) await this.#changed.until(isComplete, clock, STRAGGLER_MS);
  }

  /** Links to the backends that `choose` should consider, and waits only if it must. */
  async connect(need: Need): Promise<void> {
    const { clock } = this.#options;
    const deadline = clock.now() + SILENCE_MS;
    const hasRoom = (one: BackendClient): boolean => serves(one, need) && !isFull(one);
    for (let width = CANDIDATES; clock.now() < deadline; ) {
      const candidates = this.#useCandidates(need, width);
      const [first] = candidates;
      if (!first) break;
      if (hasRoom(first)) return;
      const isSettled = (): boolean => !candidates.some(isConnecting);
      const hasAnswered = await this.#changed.until(isSettled, clock, STRAGGLER_MS);
      for (const one of candidates) if (!mayServe(one, need) && one.sequences === 0) one.close();
      // Those that turned out to be unfit make way for others, one of which may be the true home.
      if (hasAnswered && !candidates.every((one) => serves(one, need))) continue;
      const able = candidates.filter((one) => serves(one, need));
      const isExhausted = candidates.length < width || width > CANDIDATES;
      if (able.some(hasRoom) || (able.length > 0 && isExhausted)) return;
      width *= WIDENING;
    }
    if (clock.now() >= deadline) return;
    // Every backend has failed or is unfit, as far as is known. Any of them may have restarted since.
    const retried = this.#ring
      .rank(need.affinity ?? "", () => true)
      .slice(0, CANDIDATES * WIDENING);
    await this.link(retried, (one) => serves(one, need));
  }

  /** Returns the backend that most likely holds the prefix, unless it is much busier than another. */
  choose(need: Need): BackendClient {
    const able = this.#rank(need).filter((backend) => serves(backend, need));
    if (able.length === 0) throw this.#explainNoBackend(need);
    const unfilled = able.filter((backend) => !isFull(backend));
    const mayOverfill = need.fingerprint || (unfilled.length === 0 && need.mayOverfill?.());
    const roomy = mayOverfill ? able : unfilled;
    if (roomy.length === 0) throw OutriderError.from(POOL_FULL);
    const recent = this.#findRecent(need);
    if (!recent) {
      const idlest = findLeastLoaded(roomy);
      return idlest[Math.floor(this.#options.random() * idlest.length)]!;
    }
    const idlest = findLeastLoaded(roomy.slice(0, CANDIDATES))[0]!;
    const preferred = roomy[0]!;
    const isSticky = need.route?.isSticky || preferred === recent.backend;
    const slack = (isSticky ? AFFINITY_SLACK.sequences : 0) + AFFINITY_SLACK.share * idlest.load;
    recent.backend = preferred.load <= idlest.load + slack ? preferred : idlest;
    return recent.backend;
  }

  close(): void {
    for (const backend of this.#backends.values()) backend.close();
  }

  #findRecent({ affinity, route }: Need): { backend?: BackendClient } | undefined {
    return affinity ? this.#recent.of(route?.conversation ?? affinity) : undefined;
  }

  /** The backends that may serve the model, the most preferred first. */
  #rank(need: Need): BackendClient[] {
    if (!need.affinity) {
      const all = this.backends.filter((backend) => !backend.isRetiring && mayServe(backend, need));
      return all.sort((a, b) => Number(b.isReady) - Number(a.isReady));
    }
    const ranked = this.#ring.rank(need.affinity, (backend) => mayServe(backend, need));
    const last = this.#findRecent(need)?.backend;
    return last && ranked.includes(last) ? [last, ...ranked.filter((one) => one !== last)] : ranked;
  }

  /** Links to the first `width` backends that may be fit, and retries the failed ones among them. */
  #useCandidates(need: Need, width: number): BackendClient[] {
    const candidates: BackendClient[] = [];
    for (const backend of this.#rank(need)) {
      if (candidates.length === width) break;
      if (backend.freshModel && !fits(backend, need)) continue;
      backend.use();
      if (!backend.problem && !backend.status?.draining) candidates.push(backend);
    }
    return candidates;
  }

  /** A request is at fault only if every known backend of its model lacks something that it needs. */
  #explainNoBackend({ model, requirements = [], fingerprint }: Need): OutriderError {
    const unmet = this.backends
      .filter((backend) => backend.model?.id === model)
      .map((backend) => findUnmet(requirements, backend.capabilities));
    const [first] = unmet;
    if (!first || !unmet.every(Boolean) || fingerprint !== undefined)
      return new OutriderError("no_backend", `No backend is serving ${model}.`);
    const { capability, param } = first;
    const message = `${param}: no backend of ${model} supports this. It needs one with the capability "${capability}".`;
    return new OutriderError("unsupported_parameter", message, param);
  }
}

function mayServe({ freshModel }: BackendClient, need: Need): boolean {
  return freshModel === undefined || freshModel.id === need.model;
}

function fits({ model, capabilities }: BackendClient, need: Need): boolean {
  const isSame = need.fingerprint === undefined || model?.fingerprint === need.fingerprint;
  return model?.id === need.model && isSame && !findUnmet(need.requirements ?? [], capabilities);
}

function serves(backend: BackendClient, need: Need): boolean {
  return backend.isReady && fits(backend, need);
}

function isConnecting(backend: BackendClient): boolean {
  return backend.isConnecting;
}

function isFull({ load, status }: BackendClient): boolean {
  return load >= status!.capacity;
}

function findLeastLoaded(backends: readonly BackendClient[]): BackendClient[] {
  const lowest = Math.min(...backends.map(({ load }) => load));
  return backends.filter(({ load }) => load === lowest);
}
