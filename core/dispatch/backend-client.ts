/** One backend as a Dispatcher sees it: a link that is kept alive while in use, and what the backend last said. */

import type { Connect, Link } from "../link/transport.ts";
import { checkFrame } from "../protocol/codec.ts";
import {
  type DownFrame,
  type Frame,
  type ModelInfo,
  type UpFrame,
  upFrame,
} from "../protocol/frames.ts";
import type { Clock } from "../util/clock.ts";

/** A backend that sends no status and no result for this many milliseconds is treated as dead. */
export const SILENCE_MS = 4000;
/** An open link costs both ends a status every second, so it closes after this long unused. */
export const IDLE_MS = 30_000;
/** A backend may restart with another model, so what it said is trusted only this long. */
const FRESH_MS = 300_000;
const FIRST_RETRY_MS = 250;
const MAX_RETRY_MS = 4000;

export interface BackendClientOptions {
  connect: Connect;
  clock: Clock;
  random(): number;
  onFrames(backend: BackendClient, frames: DownFrame[]): void;
  onDown(backend: BackendClient): void;
}

export class BackendClient {
  readonly url: string;
  /** From the last `hello`. These two are kept after the link closes. */
  model: ModelInfo | undefined;
  capabilities: readonly string[] = [];
  /** Why the last link failed, until a new one works. */
  problem: string | undefined;
  status: Frame<"status"> | undefined;
  /** This Dispatcher's sequences on the backend. */
  sequences = 0;
  /** No longer in the pool: it keeps its sequences, and gets no more. */
  isRetiring = false;
  readonly #options: BackendClientOptions;
  #link: Link | undefined;
  #isGreeted = false;
  #heardAt = 0;
  #greetedAt = 0;
  #usedAt = Number.NEGATIVE_INFINITY;
  #failures = 0;
  #retryAt = Number.NEGATIVE_INFINITY;

  constructor(url: string, options: BackendClientOptions) {
    this.url = url;
    this.#options = options;
  }

  get isConnecting(): boolean {
    return this.#link !== undefined && !this.status;
  }

  /** The backend's model, if it is linked or was lately. */
  get freshModel(): ModelInfo | undefined {
    const isFresh = this.#isGreeted || this.#options.clock.now() - this.#greetedAt < FRESH_MS;
    return isFresh ? this.model : undefined;
  }

  get isReady(): boolean {
    return this.status !== undefined && !this.status.draining && !this.isRetiring;
  }

  /** Our own sequences are counted as they are now, and others' as last reported. */
  get load(): number {
    const { running = 0, waiting = 0, lengths = [] } = this.status ?? {};
    return running + waiting - lengths.length + this.sequences;
  }

  /** Throws a `FrameError` for a frame over which the backend would close the link. */
  send(frame: UpFrame): void {
    checkFrame(upFrame, frame);
    this.#link?.send(frame);
  }

  /** Opens the link if it is closed, and keeps it open for a while. */
  use(): void {
    this.#usedAt = this.#options.clock.now();
    this.maintain();
  }

  /** Connects when the back-off allows, gives up on a silent link, and closes an unused one. */
  maintain(): void {
    const now = this.#options.clock.now();
    if (this.sequences > 0) this.#usedAt = now;
    if (now - this.#usedAt > IDLE_MS) {
      this.close();
      return;
    }
    if (this.#link && now - this.#heardAt > SILENCE_MS) this.#drop("the backend fell silent");
    if (this.#link || now < this.#retryAt) return;
    this.#heardAt = now;
    this.#link = this.#options.connect(this.url, {
      onFrames: (frames) => this.#receive(frames),
      onClose: (reason) => this.#drop(reason),
    });
  }

  /** Closes the link until the next `use`, and forgets its failures. */
  close(): void {
    this.#disconnect();
    this.problem = undefined;
    this.#failures = 0;
    this.#usedAt = this.#retryAt = Number.NEGATIVE_INFINITY;
  }

  #disconnect(): void {
    if (this.#isGreeted) this.#greetedAt = this.#options.clock.now();
    this.#link?.close();
    this.#link = this.status = undefined;
    this.#isGreeted = false;
  }

  #receive(frames: DownFrame[]): void {
    for (const frame of frames) {
      if (frame.type === "hello") {
        this.model = frame.model;
        this.capabilities = frame.capabilities ?? [];
        this.#isGreeted = true;
      }
      // A status can be queued behind many results, which show just as well that the engine runs.
      if (frame.type === "commit" || frame.type === "echo")
        this.#heardAt = this.#options.clock.now();
      if (frame.type !== "status" || !this.#isGreeted) continue;
      this.status = frame;
      this.problem = undefined;
      this.#heardAt = this.#options.clock.now();
      this.#failures = 0;
    }
    this.#options.onFrames(this, frames);
  }

  #drop(reason: string): void {
    const { clock, random, onDown } = this.#options;
    this.#disconnect();
    this.problem = reason;
    // The jitter keeps many Dispatchers from returning to a restarted backend all at once.
    const backoffMs = Math.min(MAX_RETRY_MS, FIRST_RETRY_MS * (2 ** this.#failures++ - 1));
    this.#retryAt = clock.now() + backoffMs * (0.5 + random() / 2);
    onDown(this);
  }
}
