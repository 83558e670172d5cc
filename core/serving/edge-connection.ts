import { type BackendReplicas, ReplicaConnection } from "../datastore/backend-replicas.ts";
import type { Capability } from "../protocol/capabilities.ts";
import { MAX_INPUT_TOKENS } from "../protocol/draft.ts";
import { OutriderError, toFailure } from "../protocol/errors.ts";
import {
  type DownFrame,
  type Frame,
  LEASE_MS,
  LINK_VERSION,
  type UpFrame,
} from "../protocol/frames.ts";
import { isReplicaFrame } from "../protocol/replica-frames.ts";
import type { GenerationHandle, GenerationListener, Generator } from "../scheduler/generator.ts";
import { isDrafterFrame } from "../speculation/draft-source.ts";
import type { FaultLog } from "../speculation/fault-log.ts";
import type { Clock } from "../util/clock.ts";
import { isUnderShare } from "../util/tenant-shares.ts";
import { prepareRequest, type ServedModel } from "./prepare-request.ts";
import { answerTokenizerCall } from "./tokenizer-calls.ts";

/** What a connection needs of its backend. */
export interface Host extends ServedModel {
  generator: Generator;
  capabilities: Capability[];
  replicas: BackendReplicas | undefined;
  clock: Clock;
  faults: FaultLog;
  /** The leases on all links. */
  leases: { tenant: string }[];
  /** How many of those there are. */
  load: number;
  capacity: number;
  isDraining: boolean;
}

/** A sequence's place on the backend, from its `open` to its end. The edge must keep renewing it. */
interface Lease {
  tenant: string;
  /** Absent while the prompt is being tokenized. */
  handle?: GenerationHandle;
  renewedAt: number;
  /** The last time at which the client was keeping up. */
  unpausedAt: number;
}

/** A sequence whose client has stopped reading is ended after this long, to free its cache. */
const MAX_PAUSE_MS = 60_000;

/**
 * The backend's end of one link. It admits the edge's requests, keeps their leases, and carries
 * frames to and from the generator. Any frame may come twice, late or not at all.
 */
export class EdgeConnection {
  readonly #host: Host;
  readonly #send: (frame: DownFrame) => void;
  /** By tag. */
  readonly #leases = new Map<number, Lease>();
  readonly #replicas: ReplicaConnection | undefined;
  #hasSentHello = false;

  constructor(host: Host, send: (frame: DownFrame) => void) {
    this.#host = host;
    this.#send = send;
    this.#replicas = host.replicas && new ReplicaConnection(host.replicas, send);
  }

  get size(): number {
    return this.#leases.size;
  }

  get leases(): Host["leases"] {
    return [...this.#leases.values()];
  }

  receive(frames: readonly UpFrame[]): void {
    for (const frame of frames) {
      if (frame.type === "open") void this.#open(frame);
      else if (frame.type === "cancel") this.#cancel(frame.tag);
      else if (frame.type === "renew") this.#renew(frame);
      else if (isTokenizerCall(frame)) void this.#tokenize(frame);
      else if (isReplicaFrame(frame)) this.#replicas?.receive(frame);
      else if (isDrafterFrame(frame)) this.#leases.get(frame.tag)?.handle?.draft(frame);
    }
  }

  /** Sends a `status` frame. The first is preceded by `hello`. */
  sendStatus(): void {
    const { model, capabilities, generator, load, capacity, isDraining: draining } = this.#host;
    if (!this.#hasSentHello)
      this.#send({ type: "hello", version: LINK_VERSION, model, capabilities });
    this.#hasSentHello = true;
    const lengths = [...this.#leases].map(([tag, lease]): [number, number] => [
      tag,
      lease.handle?.length ?? 0,
    ]);
    const running = Math.min(load, generator.runningCount);
    this.#send({ type: "status", lengths, running, waiting: load - running, capacity, draining });
  }

  /** Ends the sequences that the edge has stopped renewing, or that have been paused too long. */
  expireLeases(): void {
    const now = this.#host.clock.now();
    for (const [tag, lease] of this.#leases) {
      if (!lease.handle?.isPaused) lease.unpausedAt = now;
      if (now < lease.renewedAt + LEASE_MS && now < lease.unpausedAt + MAX_PAUSE_MS) continue;
      this.fail(tag, new OutriderError("sequence_lost", "Nobody was reading the answer."));
    }
  }

  /** Ends one sequence or tokenization, and tells the edge why. */
  fail(tag: number, error: unknown): void {
    this.#cancel(tag);
    this.#send({ type: "error", tag, failure: toFailure(error) });
    if (!(error instanceof OutriderError)) this.#host.faults.report("A request failed", error);
  }

  close(): void {
    for (const tag of this.#leases.keys()) this.#cancel(tag);
    this.#replicas?.close();
  }

  async #open(open: Frame<"open">): Promise<void> {
    const { tag, tenant, echoFrames } = open;
    const { clock, generator } = this.#host;
    if (this.#leases.has(tag)) return;
    const openedAt = clock.now();
    const lease: Lease = { tenant, renewedAt: openedAt, unpausedAt: openedAt };
    try {
      this.#leases.set(tag, lease);
      this.#checkAdmission(open, lease);
      const replica = this.#replicas?.acquire(tag, tenant);
      const prepared = await prepareRequest(open, this.#host);
      if (this.#leases.get(tag) !== lease) return; // It was cancelled while being tokenized.
      lease.handle = generator.open(
        { ...open, ...prepared, openedAt, replica },
        this.#createListener(tag),
      );
      // The edge needs the prediction only to draft from.
      const prediction = prepared.prediction.slice(0, MAX_INPUT_TOKENS);
      this.#send({ type: "opened", tag, prompt: prepared.prompt, prediction, echoFrames });
    } catch (error) {
      if (this.#leases.get(tag) === lease) this.fail(tag, error);
    }
  }

  #createListener(tag: number): GenerationListener {
    return {
      onOutput: (output) => {
        this.#send({ ...output, tag });
        if (output.type === "commit" && output.commit.finish) this.#release(tag);
      },
      onError: (error) => this.fail(tag, error),
    };
  }

  /**
   * Refuses a request when the backend is full. An answer that has failed over from another backend,
   * or a tenant with less than its fair share, is admitted up to twice the capacity.
   */
  #checkAdmission({ committed, tenant }: Frame<"open">, lease: Lease): void {
    const { isDraining, load, capacity } = this.#host;
    if (isDraining) throw new OutriderError("sequence_lost", "The backend is shutting down.");
    if (load <= capacity) return;
    // The share is judged without the new request, as the Dispatcher judged it.
    const others = this.#host.leases.filter((other) => other !== lease);
    if (load > 2 * capacity || (committed.length === 0 && !isUnderShare(others, tenant))) {
      throw new OutriderError("overloaded", "The backend's queue is full. Try again shortly.");
    }
  }

  #renew({ read, echoRead = [] }: Frame<"renew">): void {
    const now = this.#host.clock.now();
    for (const [tag, length] of read) {
      const lease = this.#leases.get(tag);
      if (lease) lease.renewedAt = now;
      lease?.handle?.acknowledge(length);
    }
    for (const [tag, length] of echoRead) this.#leases.get(tag)?.handle?.acknowledgeEcho(length);
  }

  async #tokenize(frame: TokenizerCall): Promise<void> {
    try {
      this.#send(await answerTokenizerCall(frame, this.#host));
    } catch (error) {
      this.fail(frame.tag, error);
    }
  }

  #cancel(tag: number): void {
    this.#leases.get(tag)?.handle?.cancel();
    this.#release(tag);
  }

  #release(tag: number): void {
    this.#leases.delete(tag);
    this.#replicas?.release(tag);
  }
}

type TokenizerCall = Frame<"tokenize" | "encode" | "decode">;

function isTokenizerCall(frame: UpFrame): frame is TokenizerCall {
  return frame.type === "tokenize" || frame.type === "encode" || frame.type === "decode";
}
