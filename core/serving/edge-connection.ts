/** The backend's end of one link. Any frame may come twice, late or not at all. */

import { MAX_INPUT_TOKENS } from "../protocol/draft.ts";
import { OutriderError, toFailure } from "../protocol/errors.ts";
import {
  type DownFrame,
  type Frame,
  LEASE_MS,
  LINK_VERSION,
  type ModelInfo,
  type UpFrame,
} from "../protocol/frames.ts";
import type { CacheLimits, Tokenizing, Vocabulary } from "../scheduler/model.ts";
import { isUnderShare } from "../scheduler/policies/fair-share.ts";
import type { Scheduler } from "../scheduler/scheduler.ts";
import { Sequence, type SequenceOptions } from "../scheduler/sequence.ts";
import type { Clock } from "../util/clock.ts";
import { prepare } from "./prepare-request.ts";

/** What a peer needs of its backend. */
export interface Host {
  model: ModelInfo;
  clock: Clock;
  tokenizer: Tokenizing;
  vocabulary: Vocabulary;
  cacheLimits: CacheLimits;
  openDrafting: SequenceOptions["openDrafting"];
  scheduler: Scheduler;
  /** One for each sequence, on all links, from its `open` to its end. */
  holders: { tenant: string }[];
  load: number;
  capacity: number;
  isDraining: boolean;
}

interface Lease {
  tenant: string;
  /** Absent while the prompt is being tokenized. */
  sequence?: Sequence;
  renewedAt: number;
  /** The last time at which the client was keeping up. */
  readAt: number;
}

/** A sequence whose client has stopped reading gives up its cache after this long. */
const MAX_PAUSE_MS = 60_000;

export class EdgeConnection {
  readonly #host: Host;
  readonly #send: (frame: DownFrame) => void;
  readonly #leases = new Map<number, Lease>();
  #hasGreeted = false;

  constructor(host: Host, send: (frame: DownFrame) => void) {
    this.#host = host;
    this.#send = send;
  }

  get size(): number {
    return this.#leases.size;
  }

  get holders(): Host["holders"] {
    return [...this.#leases.values()];
  }

  receive(frames: readonly UpFrame[]): void {
    const now = this.#host.clock.now();
    for (const frame of frames) {
      if (frame.type === "open") void this.#open(frame);
      else if (frame.type === "draft") this.#sequenceOf(frame.tag)?.speculator.receive(frame, now);
      else if (frame.type === "device")
        this.#sequenceOf(frame.tag)?.speculator.useDevice(frame.isPresent);
      else if (frame.type === "cancel") this.#end(frame.tag);
      else if (frame.type === "renew") this.#renew(frame, now);
      else void this.#tokenize(frame);
    }
    this.#host.scheduler.wake();
  }

  report(): void {
    const { model, scheduler, load, capacity, isDraining: draining } = this.#host;
    if (!this.#hasGreeted) this.#send({ type: "hello", version: LINK_VERSION, model });
    this.#hasGreeted = true;
    const lengths = [...this.#leases].map(([tag, lease]): [number, number] => [
      tag,
      lease.sequence?.length ?? 0,
    ]);
    const running = Math.min(load, scheduler.roster.running.length);
    this.#send({ type: "status", lengths, running, waiting: load - running, capacity, draining });
  }

  expireLeases(): void {
    const now = this.#host.clock.now();
    for (const [tag, lease] of this.#leases) {
      if (!lease.sequence?.isPaused) lease.readAt = now;
      if (now < lease.renewedAt + LEASE_MS && now < lease.readAt + MAX_PAUSE_MS) continue;
      this.fail(tag, new OutriderError("sequence_lost", "Nobody was reading the answer."));
    }
  }

  /** Ends one sequence or tokenization, and tells the edge why. */
  fail(tag: number, error: unknown): void {
    this.#end(tag);
    this.#send({ type: "error", tag, failure: toFailure(error) });
    if (!(error instanceof OutriderError))
      this.#host.scheduler.faults.report("A request failed", error);
  }

  close(): void {
    for (const tag of this.#leases.keys()) this.#end(tag);
  }

  async #open(open: Frame<"open">): Promise<void> {
    const { tag, tenant } = open;
    const { clock, vocabulary, cacheLimits, openDrafting, scheduler } = this.#host;
    if (this.#leases.has(tag)) return;
    const openedAt = clock.now();
    const lease: Lease = { tenant, renewedAt: openedAt, readAt: openedAt };
    try {
      this.#leases.set(tag, lease);
      this.#checkRoom(open);
      const prepared = await prepare(open, this.#host);
      if (this.#leases.get(tag) !== lease) return;
      lease.sequence = new Sequence({
        ...prepared,
        open,
        vocabulary,
        cacheLimits,
        openDrafting,
        controller: scheduler.controller,
        openedAt,
        onError: (error) => this.fail(tag, error),
        onDraftError: (error) => scheduler.faults.report("An answer went on without drafts", error),
        onEcho: (piece) => this.#send({ type: "echo", tag, ...piece }),
        onForecast: (forecast) => this.#send({ type: "forecast", tag, ...forecast }),
        onCommit: (commit, hints, wants) => {
          this.#send({ type: "commit", tag, commit, hints, ...wants });
          if (commit.finish) this.#leases.delete(tag);
        },
      });
      // The edge needs the prediction only to draft from.
      const prediction = prepared.prediction.slice(0, MAX_INPUT_TOKENS);
      const { echoFrames } = open;
      this.#send({ type: "opened", tag, prompt: prepared.prompt, prediction, echoFrames });
      scheduler.add(lease.sequence);
    } catch (error) {
      if (this.#leases.get(tag) === lease) this.fail(tag, error);
    }
  }

  /** An answer that has begun may overfill the queue up to a point, as may a tenant with few places. */
  #checkRoom({ committed, tenant }: Frame<"open">): void {
    const { isDraining, load, capacity } = this.#host;
    if (isDraining) throw new OutriderError("sequence_lost", "The backend is shutting down.");
    if (load <= capacity) return;
    if (
      load > 2 * capacity ||
      (committed.length === 0 && !isUnderShare(this.#host.holders, tenant))
    ) {
      throw new OutriderError("overloaded", "The backend's queue is full. Try again shortly.");
    }
  }

  #renew({ read, echoRead = [] }: Frame<"renew">, now: number): void {
    for (const [tag, position] of read) {
      const lease = this.#leases.get(tag);
      if (lease) lease.renewedAt = now;
      if (lease?.sequence) lease.sequence.read = Math.max(lease.sequence.read, position);
    }
    for (const [tag, position] of echoRead) {
      const echo = this.#sequenceOf(tag)?.echo;
      if (echo) echo.read = Math.max(echo.read, position);
    }
  }

  async #tokenize({ tag, texts }: Frame<"tokenize">): Promise<void> {
    try {
      this.#send({ type: "tokens", tag, documents: await this.#host.tokenizer.encodeTexts(texts) });
    } catch (error) {
      this.fail(tag, error);
    }
  }

  #sequenceOf(tag: number): Sequence | undefined {
    return this.#leases.get(tag)?.sequence;
  }

  #end(tag: number): void {
    const sequence = this.#sequenceOf(tag);
    if (sequence) sequence.isEnded = true;
    this.#leases.delete(tag);
    this.#host.scheduler.wake();
  }
}
