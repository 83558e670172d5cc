/**
 * A Dispatcher's logic, with no I/O of its own. It places sequences on backends, passes their
 * commits on, and drafts for them. It does no recovery: when a sequence is in any doubt it reports
 * `sequence_lost`, and the reader opens it again (see `failover.ts`).
 */

import type { Connect } from "../link/transport.ts";
import { listRequirements } from "../protocol/capabilities.ts";
import { FrameTooLargeError } from "../protocol/codec.ts";
import { type Failure, OutriderError, toFailure } from "../protocol/errors.ts";
import { type DownFrame, type Frame, LEASE_MS, type UpFrame } from "../protocol/frames.ts";
import type { Cancel } from "../util/clock.ts";
import { isUnderShare } from "../util/tenant-shares.ts";
import type { Job, TokenStream } from "./answer.ts";
import { BackendCalls } from "./backend-calls.ts";
import { type BackendClient, IDLE_MS, SILENCE_MS } from "./backend-client.ts";
import { EdgeDrafting, type EdgeDraftingOptions } from "./edge-drafting.ts";
import { EdgeSequence } from "./edge-sequence.ts";
import type { SequenceHandle, SequenceObserver, TaggedFrame, Untagged } from "./extensions.ts";
import { ListeningClock } from "./listening-clock.ts";
import { type Need, Pool } from "./pool.ts";

export interface DispatcherOptions extends EdgeDraftingOptions {
  connect: Connect;
  random(): number;
  onLinkDown?(url: string, reason: string): void;
  /** An unexpected error has ended one sequence. */
  onSequenceError?(job: Job, error: unknown): void;
  /** Called twice a second while links are open. */
  onTick?(): void;
}

const TICK_MS = 500;
const RENEW_MS = LEASE_MS / 4;

const lost = (message: string): Failure => ({ code: "sequence_lost", message });

export class DispatcherCore {
  readonly pool: Pool;
  readonly drafting: EdgeDrafting;
  readonly #options: DispatcherOptions;
  readonly #clock: ListeningClock;
  readonly #sequences = new Map<number, EdgeSequence>();
  readonly #calls = new BackendCalls();
  #nextTag = 0;
  #usedAt = 0;
  #renewedAt = 0;
  #stopTicking: Cancel | undefined;

  constructor(options: DispatcherOptions) {
    this.#options = options;
    this.#clock = new ListeningClock(options.clock);
    this.drafting = new EdgeDrafting(options);
    this.pool = new Pool({
      ...options,
      clock: this.#clock,
      onFrames: (backend, frames) => {
        for (const frame of frames) this.#receive(backend, frame);
      },
      onDown: (backend) => this.#abandon(backend),
    });
  }

  get size(): number {
    return this.#sequences.size;
  }

  /** Keeps the Dispatcher ticking for a while. A timer keeps its object awake and billed. */
  wake(): void {
    this.#usedAt = this.#clock.now();
    this.#stopTicking ??= this.#clock.tickEvery(TICK_MS, () => this.#tick());
  }

  /** Starts one attempt at an answer. A refusal is a stream whose only event is the error. */
  async open<Extra = never>(
    job: Job,
    observe?: (sequence: SequenceHandle<Extra>) => SequenceObserver,
  ): Promise<TokenStream<Extra>> {
    const need = this.#describeNeed(job);
    this.wake();
    await this.pool.connect(need);
    try {
      const sequence = this.#addSequence<Extra>(job, this.pool.choose(need));
      sequence.observer = observe?.(this.#createHandle(sequence));
      return {
        events: sequence.events,
        ack: (position, echoed = 0) => this.#ack(sequence, position, echoed),
        cancel: () => this.#abort(sequence),
      };
    } catch (error) {
      return refusal(this.#explain(job, error));
    }
  }

  /** Sends a frame that gets one reply to any backend that meets `need`, and returns the reply. */
  async call(need: Need, frame: Untagged<UpFrame>, tenant?: string): Promise<DownFrame> {
    this.wake();
    await this.pool.connect(need);
    const tagged = { ...frame, tag: this.#nextTag++ };
    const backend = this.pool.choose(need);
    backend.use();
    return this.#calls.send(backend, tagged, this.#clock.now(), tenant);
  }

  close(): void {
    for (const sequence of this.#sequences.values())
      this.#remove(sequence, lost("The edge restarted."));
    this.#stopTicking?.();
    this.#stopTicking = undefined;
    this.pool.close();
  }

  #receive(backend: BackendClient, frame: DownFrame): void {
    if (frame.type === "status") this.#confirm(backend, frame);
    if (!("tag" in frame)) return;
    const sequence = this.#sequences.get(frame.tag);
    if (sequence?.backend === backend) this.#contain(sequence, () => this.#update(sequence, frame));
    else this.#calls.receive(backend, frame);
  }

  #update(sequence: EdgeSequence, frame: TaggedFrame): void {
    const order = sequence.checkOrder(frame);
    if (order === "gap") this.#abort(sequence, lost("A commit went missing."));
    if (order !== "next") return;
    if (frame.type === "commit") this.#onCommit(sequence, frame);
    else if (frame.type === "opened") this.#onOpened(sequence, frame);
    else if (frame.type === "echo") this.#onEcho(sequence, frame);
    else if (frame.type === "error") this.#remove(sequence, frame.failure);
    else this.#onOtherFrame(sequence, frame);
  }

  #onOpened(sequence: EdgeSequence, frame: Frame<"opened">): void {
    sequence.setPrompt(frame);
    sequence.publish(frame);
    this.drafting.start(sequence);
  }

  #onEcho(sequence: EdgeSequence, frame: Frame<"echo">): void {
    sequence.confirmedAt = this.#clock.now();
    sequence.appendEcho(frame);
    sequence.publish(frame);
  }

  /** The Dispatcher's turn, once for each step of each sequence. */
  #onCommit(sequence: EdgeSequence, frame: Frame<"commit">): void {
    const { commit, hints, want } = frame;
    sequence.confirmedAt = this.#clock.now();
    sequence.appendTokens(commit.tokens);
    sequence.drafter?.commit(commit.tokens, hints, want);
    sequence.publish(frame);
    if (!commit.finish) return;
    this.drafting.learn(sequence);
    this.#remove(sequence);
  }

  #onOtherFrame(sequence: EdgeSequence, frame: TaggedFrame): void {
    sequence.publish(frame);
    sequence.drafter?.receive(frame);
  }

  #describeNeed({ model, tenant, affinity, route, generation, progress }: Job): Need {
    const jobs = (): Job[] => [...this.#sequences.values()].map((sequence) => sequence.job);
    return {
      model,
      affinity,
      route,
      fingerprint: progress?.fingerprint,
      requirements: listRequirements(generation),
      mayOverfill: () => isUnderShare(jobs(), tenant),
    };
  }

  #addSequence<Extra>(job: Job, backend: BackendClient): EdgeSequence<Extra> {
    const edgeDrafts = this.drafting.accepts(job, [...this.#sequences.values()]);
    const placement = { tag: this.#nextTag++, job, backend, edgeDrafts, now: this.#clock.now() };
    const sequence = new EdgeSequence<Extra>(placement);
    backend.send(sequence.openFrame);
    this.#sequences.set(sequence.tag, sequence);
    backend.sequences++;
    return sequence;
  }

  #createHandle<Extra>(sequence: EdgeSequence<Extra>): SequenceHandle<Extra> {
    const { backend, tag, output, events } = sequence;
    return {
      get subject() {
        return sequence.subject;
      },
      output,
      send: (frame) => this.#contain(sequence, () => backend.send({ ...frame, tag })),
      emit: (event) => events.push(event),
    };
  }

  /** Lets an error end only its own sequence. If it reached the link, it would end them all. */
  #contain(sequence: EdgeSequence, work: () => void): void {
    try {
      if (this.#sequences.has(sequence.tag)) work();
    } catch (error) {
      this.#abort(sequence, this.#explain(sequence.job, error));
    }
  }

  #explain(job: Job, error: unknown): Failure {
    if (error instanceof FrameTooLargeError) {
      const message = `The request is too large to send to a backend. ${error.message}`;
      return { code: "request_too_large", message };
    }
    if (!(error instanceof OutriderError)) this.#options.onSequenceError?.(job, error);
    return toFailure(error);
  }

  /** A status that lacks a sequence, or is ahead of it, confirms nothing: a frame was lost. */
  #confirm(backend: BackendClient, { lengths }: Frame<"status">): void {
    for (const [tag, length] of lengths) {
      const sequence = this.#sequences.get(tag);
      if (!sequence) backend.send({ type: "cancel", tag });
      else if (length <= sequence.output.length) sequence.confirmedAt = this.#clock.now();
    }
  }

  #ack(sequence: EdgeSequence, position: number, echoed: number): void {
    sequence.ackedLength = Math.max(sequence.ackedLength, position);
    sequence.ackedEcho = Math.max(sequence.ackedEcho, echoed);
    if (this.#sequences.has(sequence.tag)) sequence.backend.send(renewFrame([sequence]));
  }

  /** Ends a sequence that the backend still holds. */
  #abort(sequence: EdgeSequence, failure?: Failure): void {
    if (this.#sequences.has(sequence.tag))
      sequence.backend.send({ type: "cancel", tag: sequence.tag });
    this.#remove(sequence, failure);
  }

  #remove(sequence: EdgeSequence, failure?: Failure): void {
    if (!this.#sequences.delete(sequence.tag)) return;
    sequence.backend.sequences--;
    sequence.close(failure);
  }

  #abandon(backend: BackendClient): void {
    const failure = lost("The link to a backend was lost.");
    this.#options.onLinkDown?.(backend.url, backend.problem!);
    for (const sequence of this.#sequences.values()) {
      if (sequence.backend === backend) this.#remove(sequence, failure);
    }
    this.#calls.fail((call) => call.backend === backend, failure);
  }

  #tick(): void {
    const now = this.#clock.now();
    if (this.#sequences.size + this.#calls.size > 0) this.#usedAt = now;
    if (now - this.#usedAt > IDLE_MS) {
      this.close();
      return;
    }
    this.#options.onTick?.();
    this.pool.maintain();
    this.#expire(now);
    if (now - this.#renewedAt >= RENEW_MS) this.#renewLeases(now);
  }

  #expire(now: number): void {
    const failure = lost("A backend stopped answering.");
    for (const sequence of this.#sequences.values()) {
      if (now - sequence.confirmedAt > SILENCE_MS + 2 * TICK_MS) this.#abort(sequence, failure);
    }
    this.#calls.fail((call) => now > call.expiresAt, failure);
  }

  #renewLeases(now: number): void {
    this.#renewedAt = now;
    for (const [backend, own] of Map.groupBy(this.#sequences.values(), (one) => one.backend)) {
      backend.send(renewFrame(own));
    }
  }
}

function renewFrame(sequences: readonly EdgeSequence[]): Frame<"renew"> {
  const echoing = sequences.filter(({ ackedEcho, output }) => ackedEcho > 0 && output.length === 0);
  const echoRead = echoing.map(({ tag, ackedEcho }): [number, number] => [tag, ackedEcho]);
  return {
    type: "renew",
    read: sequences.map(({ tag, ackedLength }) => [tag, ackedLength]),
    echoRead: echoRead.length > 0 ? echoRead : undefined,
  };
}

export function refusal(failure: Failure): TokenStream {
  const events = (async function* () {
    yield { type: "error", failure } as const;
  })();
  return { events, ack() {}, cancel() {} };
}
