/** A backend's logic, with no I/O of its own: links attach to it, and it runs their sequences. */

import { type DownFrame, type ModelInfo, STATUS_PERIOD_MS } from "../protocol/frames.ts";
import { Scheduler, type SchedulerOptions } from "../scheduler/scheduler.ts";
import { type Cancel, type Clock, every } from "../util/clock.ts";
import { Notifier } from "../util/notifier.ts";
import { EdgeConnection, type Host } from "./edge-connection.ts";

export interface BackendOptions
  extends SchedulerOptions,
    Pick<Host, "tokenizer" | "vocabulary" | "openDrafting"> {
  model: ModelInfo;
  /** Sequences beyond this many, and those running, are refused. */
  maxWaiting: number;
}

export class Backend implements Host {
  readonly model: ModelInfo;
  readonly clock: Clock;
  readonly tokenizer: Host["tokenizer"];
  readonly vocabulary: Host["vocabulary"];
  readonly openDrafting: Host["openDrafting"];
  readonly cacheLimits: Host["cacheLimits"];
  readonly scheduler: Scheduler;
  readonly capacity: number;
  isDraining = false;
  readonly #peers = new Set<EdgeConnection>();
  readonly #ticked = new Notifier();
  readonly #stopTicking: Cancel;

  constructor(options: BackendOptions) {
    this.model = options.model;
    this.clock = options.clock;
    this.tokenizer = options.tokenizer;
    this.vocabulary = options.vocabulary;
    this.openDrafting = options.openDrafting;
    this.cacheLimits = options.cacheLimits;
    this.scheduler = new Scheduler(options);
    this.capacity = options.maxRunning + options.maxWaiting;
    this.#stopTicking = every(this.clock, STATUS_PERIOD_MS, () => this.#tick());
  }

  get holders(): Host["holders"] {
    return [...this.#peers].flatMap((peer) => peer.holders);
  }

  get load(): number {
    return [...this.#peers].reduce((load, peer) => load + peer.size, 0);
  }

  /** The caller passes the link's frames to the peer, and detaches it when the link closes. */
  attach(send: (frame: DownFrame) => void): EdgeConnection {
    const peer = new EdgeConnection(this, send);
    this.#peers.add(peer);
    if (!this.scheduler.isStalled) peer.report();
    return peer;
  }

  detach(peer: EdgeConnection): void {
    peer.close();
    this.#peers.delete(peer);
  }

  /** Takes no new sequences, and waits for the present ones. Any left over will move elsewhere. */
  async drain(timeoutMs: number): Promise<void> {
    this.isDraining = true;
    this.#tick();
    await this.#ticked.until(() => this.load === 0, this.clock, timeoutMs);
  }

  close(): void {
    this.#stopTicking();
    for (const peer of this.#peers) this.detach(peer);
  }

  /** A hung engine falls silent, so that the edge moves its sequences away. */
  #tick(): void {
    for (const peer of this.#peers) {
      peer.expireLeases();
      if (!this.scheduler.isStalled) peer.report();
    }
    this.#ticked.notify();
  }
}
