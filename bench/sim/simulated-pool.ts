/** The real backend, dispatcher and recovery logic, in virtual time, joined by simulated links. */
import { Backend, type BackendOptions } from "../../core/backend/backend.ts";
import { EMPTY_STEP, StepCost, withPart } from "../../core/backend/step-cost.ts";
import { sleep } from "../../core/clock.ts";
import type { Job } from "../../core/edge/answer.ts";
import { Dispatcher } from "../../core/edge/dispatcher.ts";
import { follow } from "../../core/edge/follow.ts";
import type { Library } from "../../core/edge/tagged-sequence.ts";
import type { Generation } from "../../core/generation.ts";
import { encodeFrame, FrameDecoder } from "../../core/link/codec.ts";
import { type Commit, downFrame, upFrame } from "../../core/link/frames.ts";
import type { Link, LinkListener } from "../../core/link/transport.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { Drafter } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import { plainGeneration } from "../plain-generation.ts";
import { type SimulatedOptions, simulatedModel } from "./simulated-model.ts";
import { VirtualClock } from "./virtual-clock.ts";

export interface PoolOptions extends Omit<SimulatedOptions, "clock"> {
  backends: number;
  /** When each copy of a frame arrives. No copy is a loss, and two are a duplicate. */
  delaysMs(): number[];
  random(): number;
  backend?: Partial<BackendOptions>;
  library?: Library;
  onWork?(workMs: number): void;
}

const kernel = loadKernel("drafter");

export class SimulatedPool {
  readonly clock = new VirtualClock();
  readonly drafter = new Drafter(new Heap(kernel));
  /** By URL. */
  readonly backends = new Map<string, Backend>();
  dispatcher: Dispatcher;
  readonly #options: PoolOptions;
  readonly #urls: string[];
  /** How to cut each open link. */
  readonly #cuts = new Map<() => void, Backend>();

  constructor(options: PoolOptions) {
    this.#options = options;
    this.#urls = Array.from({ length: options.backends }, (_, i) => `http://backend-${i}`);
    for (const url of this.#urls) this.start(url);
    this.dispatcher = this.newDispatcher();
  }

  start(url: string, overrides: Partial<BackendOptions> = {}): void {
    const { clock } = this;
    const { stepMs, backend } = this.#options;
    const model = simulatedModel({ ...this.#options, clock });
    const profile = [1, 2, 4, 8, 16, 32, 64, 128].map(
      (rows): Parameters<StepCost["observe"]> => [
        withPart(EMPTY_STEP, 0, rows, rows),
        stepMs(rows),
      ],
    );
    const options: BackendOptions = {
      ...{ ...model, model: model.info, clock, cost: new StepCost(profile) },
      ...{ maxRunning: 32, maxWaiting: 128 },
      openDrafting: (subject) => this.drafter.open(subject),
      onStepError(error) {
        throw error;
      },
    };
    this.backends.set(url, new Backend({ ...options, ...backend, ...overrides }));
  }

  kill(url: string): void {
    const backend = this.backends.get(url);
    backend?.close();
    this.backends.delete(url);
    for (const [cut, owner] of this.#cuts) if (owner === backend) cut();
  }

  newDispatcher(): Dispatcher {
    const { clock } = this;
    const { random, library, onWork } = this.#options;
    const dispatcher = new Dispatcher({
      ...{ clock, random },
      connect: (url, listener) => this.#connect(url, listener),
      library: library ?? { open: (_, subject) => this.drafter.open(subject), learn() {} },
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
    signal = new AbortController().signal,
  ): AsyncGenerator<Commit & { readAt: number }> {
    const generation = { ...plainGeneration(), ...fields };
    const job: Job = {
      requestId: "",
      tenant: "",
      model: "simulated",
      generation,
      learn: false,
      affinity: "",
    };
    const events = follow({
      ...{ clock: this.clock, signal, retriesReported: true },
      open: (progress) => this.dispatcher.open({ ...job, progress }),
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
    const carry = <T>(
      frame: object,
      decoder: FrameDecoder<T>,
      deliver: (frames: T[]) => void,
    ): void => {
      const bytes = encodeFrame(frame);
      for (const delayMs of this.#options.delaysMs()) {
        this.clock.after(delayMs, () => isOpen && deliver(decoder.push(bytes)));
      }
    };
    const [up, down] = [new FrameDecoder(upFrame), new FrameDecoder(downFrame)];
    const peer = backend.attach((frame) => carry(frame, down, listener.onFrames));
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
    return { send: (frame) => carry(frame, up, (frames) => peer.receive(frames)), close };
  }
}
