/** The real backend, dispatcher and recovery logic, in virtual time, joined by simulated links. */
import type { z } from "zod";
import type { Job } from "../../core/dispatch/answer.ts";
import { DispatcherCore } from "../../core/dispatch/dispatcher-core.ts";
import type { Datastores, DraftRefiners } from "../../core/dispatch/extensions.ts";
import { streamWithFailover } from "../../core/dispatch/failover.ts";
import { Outbox } from "../../core/link/outbox.ts";
import type { Connect, Link, LinkListener } from "../../core/link/transport.ts";
import { concat, encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { type Commit, downFrame, upFrame } from "../../core/protocol/frames.ts";
import type { Generation } from "../../core/protocol/generation.ts";
import { EMPTY_STEP, StepCost, withSequence } from "../../core/scheduler/policies/step-cost.ts";
import { type Clock, sleep } from "../../core/util/clock.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import {
  type CreateBackendOptions,
  createBackend,
  type ScheduledBackend,
} from "../../gpu-backend/server/create-backend.ts";
import { Drafter } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import { plainGeneration } from "../plain-generation.ts";
import { BusyClock } from "./busy-clock.ts";
import { type SimulatedOptions, simulatedModel } from "./simulated-model.ts";
import { VirtualClock } from "./virtual-clock.ts";

export interface PoolOptions extends Omit<SimulatedOptions, "clock"> {
  backends: number;
  /** When each copy of a frame arrives. No copy is a loss, and two are a duplicate. */
  delaysMs(): number[];
  random(): number;
  backend?: Partial<CreateBackendOptions>;
  library?: Datastores;
  refiners?: DraftRefiners;
  /** Whether frames gather into writes, as on a real link. Otherwise each has its own fate. */
  isPaced?: boolean;
  /** Stands between each new Dispatcher and its links. */
  wrapConnect?(connect: Connect, clock: Clock): Connect;
  onWork?(workMs: number): void;
}

/** Where a job goes, in a pool that has several Dispatchers. */
export type Destination = Pick<Job, "affinity" | "route"> & { dispatcher: DispatcherCore };

const kernel = loadKernel("drafter");

export class SimulatedPool {
  readonly clock = new VirtualClock();
  readonly drafter = new Drafter(new Heap(kernel));
  /** By URL. */
  readonly backends = new Map<string, ScheduledBackend>();
  dispatcher: DispatcherCore;
  messages = 0;
  readonly #options: PoolOptions;
  readonly #urls: string[] = [];
  /** How to cut each open link. */
  readonly #cuts = new Map<() => void, ScheduledBackend>();

  constructor(options: PoolOptions) {
    this.#options = options;
    this.dispatcher = this.newDispatcher();
    while (this.#urls.length < options.backends) this.add();
  }

  add(overrides: Partial<CreateBackendOptions> = {}): void {
    this.#urls.push(`http://backend-${this.#urls.length}`);
    this.start(this.#urls.at(-1)!, overrides);
    this.dispatcher.pool.setUrls(this.#urls);
  }

  start(url: string, overrides: Partial<CreateBackendOptions> = {}): void {
    const clock = new BusyClock(this.clock);
    const { stepMs, backend } = this.#options;
    const model = simulatedModel({ ...this.#options, clock });
    const profile = [1, 2, 4, 8, 16, 32, 64, 128].map((rows): Parameters<StepCost["observe"]> => {
      const shape = withSequence(EMPTY_STEP, 0, rows, rows);
      return [shape, stepMs(rows, shape)];
    });
    const options: CreateBackendOptions = {
      ...model,
      model: model.info,
      clock,
      cost: new StepCost(profile),
      maxRunning: 32,
      maxWaiting: 128,
      openDrafting: (subject) => clock.charging(this.drafter.open(subject), subject),
      onStepError(error) {
        throw error;
      },
    };
    this.backends.set(url, createBackend({ ...options, ...backend, ...overrides }));
  }

  kill(url: string): void {
    const backend = this.backends.get(url);
    backend?.close();
    this.backends.delete(url);
    for (const [cut, owner] of this.#cuts) if (owner === backend) cut();
  }

  newDispatcher(): DispatcherCore {
    const { clock } = this;
    const { random, library, refiners, wrapConnect, onWork } = this.#options;
    const connect: Connect = (url, listener) => this.#connect(url, listener);
    const dispatcher = new DispatcherCore({
      clock,
      random,
      refiners,
      connect: wrapConnect?.(connect, clock) ?? connect,
      datastores: library ?? { open: (_, subject) => this.drafter.open(subject), learn() {} },
      spend(workMs) {
        onWork?.(workMs);
        return sleep(clock, workMs);
      },
    });
    dispatcher.pool.setUrls(this.#urls);
    return dispatcher;
  }

  /** An answer's commits, with the moment at which each was read. */
  async *answer(
    fields: Partial<Generation>,
    {
      signal = new AbortController().signal,
      tenant = "",
      destination,
    }: { signal?: AbortSignal; tenant?: string; destination?: Destination } = {},
  ): AsyncGenerator<Commit & { readAt: number }> {
    const generation = { ...plainGeneration(), ...fields };
    const job: Job = {
      requestId: "",
      tenant,
      model: "simulated",
      generation,
      learn: false,
      affinity: destination?.affinity ?? "",
      route: destination?.route,
    };
    const events = streamWithFailover({
      clock: this.clock,
      signal,
      retriesReported: true,
      open: (progress) => (destination?.dispatcher ?? this.dispatcher).open({ ...job, progress }),
    });
    for await (const event of events) {
      if (event.type === "commit") yield { ...event, readAt: this.clock.now() };
    }
  }

  #connect(url: string, listener: LinkListener): Link {
    const backend = this.backends.get(url);
    if (!backend)
      return { send() {}, close: this.clock.after(1, () => listener.onClose("refused")) };
    let isOpen = true;
    const carrier = <T>(schema: z.ZodType<T>, from: Clock, deliver: (frames: T[]) => void) => {
      const decoder = new FrameDecoder(schema);
      return (frames: T[]): void => {
        const bytes = concat((frames as object[]).map(encodeFrame));
        this.messages++;
        for (const delayMs of this.#options.delaysMs())
          from.after(delayMs, () => isOpen && deliver(decoder.push(bytes)));
      };
    };
    const down = carrier(downFrame, backend.clock, listener.onFrames);
    const up = carrier(upFrame, this.clock, (frames) => peer.receive(frames));
    const outbox = this.#options.isPaced ? new Outbox(backend.clock, down) : undefined;
    const peer = backend.attach((frame) => (outbox ? outbox.add(frame) : down([frame])));
    const close = (): void => {
      isOpen = false;
      this.#cuts.delete(cut);
      backend.detach(peer);
    };
    const cut = (): void => {
      close();
      listener.onClose("reset");
    };
    this.#cuts.set(cut, backend);
    return { send: (frame) => up([frame]), close };
  }
}
