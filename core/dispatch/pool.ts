/** The backends that a Dispatcher knows, and the choice of one for each sequence. */
import { findUnmet, type Requirement } from "../protocol/capabilities.ts";
import { OutriderError } from "../protocol/errors.ts";
import { Notifier } from "../util/notifier.ts";
import { BackendClient, type BackendClientOptions, SILENCE_MS } from "./backend-client.ts";

export interface Need {
  model: string;
  /** Set for an answer that has begun. */
  fingerprint?: string;
  requirements?: readonly Requirement[];
  affinity?: string;
  /** Asked only when every queue is full. */
  mayOverfill?(): boolean;
}

/** A cached prefix is worth this many sequences of extra load. */
const AFFINITY_SLACK = 4;
const REMEMBERED_AFFINITIES = 4096;
/** Once one backend has answered, those still connecting get this long to be counted. */
const STRAGGLER_MS = 300;

export class Pool {
  readonly #options: BackendClientOptions;
  readonly #backends = new Map<string, BackendClient>();
  /** Least recently used first. */
  readonly #homes = new Map<string, BackendClient>();
  readonly #changed = new Notifier();

  constructor(options: BackendClientOptions) {
    this.#options = {
      ...options,
      onFrames: (backend, frames) => {
        options.onFrames(backend, frames);
        this.#changed.notify();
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
    for (const backend of this.#backends.values()) backend.isRetiring = !urls.includes(backend.url);
    for (const url of urls) {
      if (!this.#backends.has(url)) this.#backends.set(url, new BackendClient(url, this.#options));
    }
  }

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

  /** Waits for links that are being made: until one serves `need`, or with none given, any model. */
  async connect(need?: Need): Promise<void> {
    const { clock } = this.#options;
    const isServed = (): boolean =>
      this.backends.some((one) => (need ? serves(one, need) : one.isReady));
    // A backend that has failed before delays nobody who has another.
    const isComplete = (): boolean =>
      !this.backends.some((one) => one.isConnecting && !one.problem);
    const isHopeless = (): boolean => !this.backends.some((one) => one.isConnecting);
    this.maintain();
    if (isServed()) return;
    await this.#changed.until(() => isServed() || isHopeless(), clock, SILENCE_MS);
    if (isServed()) await this.#changed.until(isComplete, clock, STRAGGLER_MS);
  }

  /** The backend that last served this prefix, unless it is much busier than the idlest. */
  choose(need: Need): BackendClient {
    const able = this.backends.filter((backend) => serves(backend, need));
    if (able.length === 0) throw this.#explainNoBackend(need);
    const unfilled = able.filter((one) => one.load < one.status!.capacity);
    const mayOverfill = need.fingerprint || (unfilled.length === 0 && need.mayOverfill?.());
    const roomy = mayOverfill ? able : unfilled;
    if (roomy.length === 0) {
      throw new OutriderError("overloaded", "Every backend's queue is full. Try again shortly.");
    }
    const lowest = Math.min(...roomy.map((backend) => backend.load));
    const idlest = roomy.filter((backend) => backend.load === lowest);
    const home = this.#homes.get(need.affinity ?? "");
    const staysHome = home && roomy.includes(home) && home.load <= lowest + AFFINITY_SLACK;
    const chosen = staysHome ? home : idlest[Math.floor(this.#options.random() * idlest.length)]!;
    if (need.affinity) this.#remember(need.affinity, chosen);
    return chosen;
  }

  close(): void {
    for (const backend of this.#backends.values()) backend.close();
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

  #remember(affinity: string, backend: BackendClient): void {
    this.#homes.delete(affinity);
    this.#homes.set(affinity, backend);
    if (this.#homes.size > REMEMBERED_AFFINITIES)
      this.#homes.delete(this.#homes.keys().next().value!);
  }
}

function serves({ isReady, model, capabilities }: BackendClient, need: Need): boolean {
  const isSame = need.fingerprint === undefined || model?.fingerprint === need.fingerprint;
  const isCapable = !findUnmet(need.requirements ?? [], capabilities);
  return isReady && model?.id === need.model && isSame && isCapable;
}
