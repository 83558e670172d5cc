/**
 * A Dispatcher's logic, with no I/O of its own. It places sequences on backends, passes their
 * commits on, and drafts for them. It repairs nothing: when a sequence is in any doubt it says
 * `sequence_lost`, and the reader opens it again (see `follow.ts`).
 */

import type { Connect } from "../link/transport.ts";
import { FrameTooLargeError } from "../protocol/codec.ts";
import { type Failure, OutriderError, toFailure } from "../protocol/errors.ts";
import { type DownFrame, type Frame, LEASE_MS } from "../protocol/frames.ts";
import { waitsForEdge } from "../protocol/generation.ts";
import { isUnderShare } from "../scheduler/policies/fair-share.ts";
import type { Cancel, Clock } from "../util/clock.ts";
import type { Job, TokenStream } from "./answer.ts";
import { type BackendClient, SILENCE_MS } from "./backend-client.ts";
import { DraftQueue } from "./draft-queue.ts";
import { Drafters, type DraftSources, type EDGE_POLICIES } from "./drafters.ts";
import { EdgeSequence, type Receipt, type Shared } from "./edge-sequence.ts";
import { ListeningClock } from "./listening-clock.ts";
import { Pool } from "./pool.ts";

export interface DispatcherOptions {
  connect: Connect;
  library: DraftSources;
  parts?: typeof EDGE_POLICIES;
  clock: Clock;
  random(): number;
  spend(workMs: number): Promise<void>;
  onLinkDown?(url: string, reason: string): void;
  /** A fault of ours has ended one sequence. */
  onSequenceError?(job: Job, error: unknown): void;
  /** Called twice a second while links are open. */
  onTick?(): void;
}

interface Tokenization {
  member: BackendClient;
  expiresAt: number;
  resolve(documents: number[][]): void;
  reject(error: OutriderError): void;
}

const TICK_MS = 500;
const RENEW_MS = LEASE_MS / 4;
const TOKENIZE_MS = 30_000;
/** An open link keeps the object awake and billed, so links close after this long unused. */
const IDLE_MS = 30_000;

const lost = (message: string): Failure => ({ code: "sequence_lost", message });

export class Dispatcher {
  readonly pool: Pool;
  readonly queue: DraftQueue;
  readonly #options: DispatcherOptions;
  readonly #clock: ListeningClock;
  readonly #shared: Shared;
  readonly #sequences = new Map<number, EdgeSequence>();
  readonly #tokenizations = new Map<number, Tokenization>();
  #nextTag = 0;
  #usedAt = 0;
  #renewedAt = 0;
  #stopTicking: Cancel | undefined;

  constructor(options: DispatcherOptions) {
    this.#options = options;
    this.#clock = new ListeningClock(options.clock);
    this.queue = new DraftQueue(options.spend, options.clock);
    const { library, parts } = options;
    const drafters = new Drafters((error) => library.onDraftError?.(error), parts);
    this.#shared = { library, drafters, queue: this.queue };
    this.pool = new Pool({
      ...options,
      clock: this.#clock,
      onFrames: (member, frames) => {
        for (const frame of frames) this.#receive(member, frame);
      },
      onDown: (member) => this.#abandon(member),
    });
  }

  get size(): number {
    return this.#sequences.size;
  }

  /** Opens the links, if they are closed, and keeps them open for a while. */
  wake(): void {
    this.#usedAt = this.#clock.now();
    this.#stopTicking ??= this.#clock.tickEvery(TICK_MS, () => this.#tick());
  }

  async open(job: Job): Promise<TokenStream> {
    const jobs = (): Job[] => [...this.#sequences.values()].map((sequence) => sequence.job);
    const mayOverfill = (): boolean => isUnderShare(jobs(), job.tenant);
    const need = { ...job, fingerprint: job.progress?.fingerprint, mayOverfill };
    this.wake();
    await this.pool.connect(need);
    try {
      const sequence = this.#place(job, this.pool.choose(need));
      return {
        events: sequence.events,
        ack: (position, echoed = 0) => this.#ack(sequence, position, echoed),
        tellOfDevice: (news) => this.#contain(sequence, () => sequence.hearOfDevice(news)),
        cancel: () => this.#cancel(sequence),
      };
    } catch (error) {
      return refusal(this.#explain(job, error));
    }
  }

  async tokenize(model: string, texts: string[]): Promise<number[][]> {
    this.wake();
    await this.pool.connect({ model });
    const member = this.pool.choose({ model });
    const tag = this.#nextTag++;
    const { promise, resolve, reject } = Promise.withResolvers<number[][]>();
    const expiresAt = this.#clock.now() + TOKENIZE_MS;
    member.send({ type: "tokenize", tag, texts });
    this.#tokenizations.set(tag, { member, expiresAt, resolve, reject });
    return promise.finally(() => this.#tokenizations.delete(tag));
  }

  close(): void {
    for (const sequence of this.#sequences.values())
      this.#end(sequence, lost("The edge restarted."));
    this.#stopTicking?.();
    this.#stopTicking = undefined;
    this.pool.close();
  }

  /** Past N_max a sequence is still answered, with the backend's own drafts alone. */
  #place(job: Job, member: BackendClient): EdgeSequence {
    const { library } = this.#options;
    const { speculation } = job.generation;
    const drafted = [...this.#sequences.values()].filter((other) => other.edgeDrafts).length;
    const canDraft =
      speculation.maxNodes > 0 && (speculation.drafter !== "model" || library.draftModelFor?.(job));
    const edgeDrafts =
      Boolean(canDraft) && (waitsForEdge(speculation) || drafted < this.queue.maxSequences);
    const placement = { tag: this.#nextTag++, job, member, edgeDrafts, now: this.#clock.now() };
    const sequence = new EdgeSequence(placement, this.#shared);
    member.send(sequence.openFrame);
    this.#sequences.set(sequence.tag, sequence);
    member.sequences++;
    return sequence;
  }

  #receive(member: BackendClient, frame: DownFrame): void {
    if (frame.type === "hello") return;
    if (frame.type === "status") {
      this.#confirm(member, frame);
      return;
    }
    const tokenization = this.#tokenizations.get(frame.tag);
    if (frame.type === "tokens") tokenization?.resolve(frame.documents);
    if (frame.type === "error") tokenization?.reject(OutriderError.from(frame.failure));

    const sequence = this.#sequences.get(frame.tag);
    if (sequence?.member !== member) return;
    this.#contain(sequence, () => {
      if (frame.type === "opened") sequence.opened(frame);
      if (frame.type === "forecast") sequence.forecast(frame);
      if (frame.type === "echo") this.#take(sequence, sequence.echo(frame));
      if (frame.type === "commit") this.#take(sequence, sequence.commit(frame), frame);
      if (frame.type === "error") this.#end(sequence, frame.failure);
    });
  }

  #take(sequence: EdgeSequence, receipt: Receipt, frame?: Frame<"commit">): void {
    if (receipt === "gap") this.#cancel(sequence, lost("A commit went missing."));
    if (receipt !== "taken") return;
    sequence.confirmedAt = this.#clock.now();
    if (frame?.commit.finish) this.#end(sequence);
  }

  /** A throw that reached the link would close it, for every sequence on it. */
  #contain(sequence: EdgeSequence, work: () => void): void {
    try {
      if (this.#sequences.has(sequence.tag)) work();
    } catch (error) {
      this.#cancel(sequence, this.#explain(sequence.job, error));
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
  #confirm(member: BackendClient, { lengths }: Frame<"status">): void {
    for (const [tag, length] of lengths) {
      const sequence = this.#sequences.get(tag);
      if (!sequence) member.send({ type: "cancel", tag });
      else if (length <= sequence.output.length) sequence.confirmedAt = this.#clock.now();
    }
  }

  #ack(sequence: EdgeSequence, position: number, echoed: number): void {
    sequence.read = Math.max(sequence.read, position);
    sequence.echoRead = Math.max(sequence.echoRead, echoed);
    if (!this.#sequences.has(sequence.tag)) return;
    sequence.member.send(renewal([sequence]));
  }

  #cancel(sequence: EdgeSequence, failure?: Failure): void {
    if (this.#sequences.has(sequence.tag))
      sequence.member.send({ type: "cancel", tag: sequence.tag });
    this.#end(sequence, failure);
  }

  #end(sequence: EdgeSequence, failure?: Failure): void {
    if (!this.#sequences.delete(sequence.tag)) return;
    sequence.member.sequences--;
    sequence.close(failure);
  }

  #abandon(member: BackendClient): void {
    const failure = lost("The link to a backend was lost.");
    this.#options.onLinkDown?.(member.url, member.problem!);
    for (const sequence of this.#sequences.values()) {
      if (sequence.member === member) this.#end(sequence, failure);
    }
    for (const waiting of this.#tokenizations.values()) {
      if (waiting.member === member) waiting.reject(OutriderError.from(failure));
    }
  }

  #tick(): void {
    const now = this.#clock.now();
    if (this.#sequences.size + this.#tokenizations.size > 0) this.#usedAt = now;
    if (now - this.#usedAt > IDLE_MS) {
      this.close();
      return;
    }
    this.#options.onTick?.();
    this.pool.maintain();
    this.#expire(now);
    if (now - this.#renewedAt >= RENEW_MS) this.#renew(now);
  }

  #expire(now: number): void {
    const failure = lost("A backend stopped answering.");
    for (const sequence of this.#sequences.values()) {
      if (now - sequence.confirmedAt > SILENCE_MS + 2 * TICK_MS) this.#cancel(sequence, failure);
    }
    for (const { expiresAt, reject } of this.#tokenizations.values()) {
      if (now > expiresAt) reject(OutriderError.from(failure));
    }
  }

  #renew(now: number): void {
    this.#renewedAt = now;
    for (const [member, own] of Map.groupBy(this.#sequences.values(), (one) => one.member)) {
      member.send(renewal(own));
    }
  }
}

function renewal(sequences: readonly EdgeSequence[]): Frame<"renew"> {
  const echoing = sequences.filter(({ echoRead, output }) => echoRead > 0 && output.length === 0);
  return {
    type: "renew",
    read: sequences.map(({ tag, read }) => [tag, read]),
    echoRead: echoing.length > 0 ? echoing.map(({ tag, echoRead }) => [tag, echoRead]) : undefined,
  };
}

export function refusal(failure: Failure): TokenStream {
  const events = (async function* () {
    yield { type: "error", failure } as const;
  })();
  return { events, ack() {}, cancel() {} };
}
