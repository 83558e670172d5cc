/** The backends that a Dispatcher knows, and the choice of one for each sequence. */
import { OutriderError } from "../protocol/errors.ts";
import { Notifier } from "../util/notifier.ts";
import { BackendClient, type BackendClientOptions, SILENCE_MS } from "./backend-client.ts";

export interface Need {
  model: string;
  /** Set for an answer that has begun. */
  fingerprint?: string;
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
  readonly #members = new Map<string, BackendClient>();
  /** Least recently used first. */
  readonly #homes = new Map<string, BackendClient>();
  readonly #changed = new Notifier();

  constructor(options: BackendClientOptions) {
    this.#options = {
      ...options,
      onFrames: (member, frames) => {
        options.onFrames(member, frames);
        this.#changed.notify();
      },
      onDown: (member) => {
        options.onDown(member);
        this.#changed.notify();
      },
    };
  }

  get members(): BackendClient[] {
    return [...this.#members.values()];
  }

  setUrls(urls: readonly string[]): void {
    for (const member of this.#members.values()) member.isRetiring = !urls.includes(member.url);
    for (const url of urls) {
      if (!this.#members.has(url)) this.#members.set(url, new BackendClient(url, this.#options));
    }
  }

  maintain(): void {
    for (const member of this.#members.values()) {
      if (member.isRetiring && member.sequences === 0) {
        member.close();
        this.#members.delete(member.url);
      } else {
        member.maintain();
      }
    }
  }

  /** Waits for links that are being made: until one serves `need`, or with none given, any model. */
  async connect(need?: Need): Promise<void> {
    const { clock } = this.#options;
    const isServed = (): boolean =>
      this.members.some((one) => (need ? serves(one, need) : one.isReady));
    // A backend that has failed before delays nobody who has another.
    const isComplete = (): boolean => !this.members.some((one) => one.isConnecting && !one.problem);
    const isHopeless = (): boolean => !this.members.some((one) => one.isConnecting);
    this.maintain();
    if (isServed()) return;
    await this.#changed.until(() => isServed() || isHopeless(), clock, SILENCE_MS);
    if (isServed()) await this.#changed.until(isComplete, clock, STRAGGLER_MS);
  }

  /** The backend that last served this prefix, unless it is much busier than the idlest. */
  choose(need: Need): BackendClient {
    const able = this.members.filter((member) => serves(member, need));
    if (able.length === 0)
      throw new OutriderError("no_backend", `No backend is serving ${need.model}.`);
    const unfilled = able.filter((one) => one.load < one.status!.capacity);
    const mayOverfill = need.fingerprint || (unfilled.length === 0 && need.mayOverfill?.());
    const roomy = mayOverfill ? able : unfilled;
    if (roomy.length === 0) {
      throw new OutriderError("overloaded", "Every backend's queue is full. Try again shortly.");
    }
    const lowest = Math.min(...roomy.map((member) => member.load));
    const idlest = roomy.filter((member) => member.load === lowest);
    const home = this.#homes.get(need.affinity ?? "");
    const staysHome = home && roomy.includes(home) && home.load <= lowest + AFFINITY_SLACK;
    const chosen = staysHome ? home : idlest[Math.floor(this.#options.random() * idlest.length)]!;
    if (need.affinity) this.#remember(need.affinity, chosen);
    return chosen;
  }

  close(): void {
    for (const member of this.#members.values()) member.close();
  }

  #remember(affinity: string, member: BackendClient): void {
    this.#homes.delete(affinity);
    this.#homes.set(affinity, member);
    if (this.#homes.size > REMEMBERED_AFFINITIES)
      this.#homes.delete(this.#homes.keys().next().value!);
  }
}

function serves({ isReady, model }: BackendClient, need: Need): boolean {
  const isSame = need.fingerprint === undefined || model?.fingerprint === need.fingerprint;
  return isReady && model?.id === need.model && isSame;
}
