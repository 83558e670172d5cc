/** Serves devices in split mode. Each has one socket and one cache, and their rows share passes. */
import type { WebSocket } from "ws";
import {
  MAX_IN_FLIGHT,
  type Rows,
  type SplitDown,
  type SplitUp,
  splitUp,
  toBytes,
} from "../../../core/modes/staged/split-frames.ts";
import { encodeFrame, FrameDecoder, FrameError } from "../../../core/protocol/codec.ts";
import { OutriderError, toFailure } from "../../../core/protocol/errors.ts";
import {
  EMPTY_STEP,
  type StepCost,
  withSequence,
} from "../../../core/scheduler/policies/step-cost.ts";
import { systemClock as clock } from "../../../core/util/clock.ts";
import { sum } from "../../../core/util/statistics.ts";
import type { MiddleInput } from "./middle.ts";

export interface SplitModel {
  width: number;
  contextLength: number;
  kvTokens: number;
  pass(parts: MiddleInput[]): Promise<Float32Array[]>;
  release(cache: number): void;
}

interface Device {
  socket: WebSocket;
  cache: number;
  /** The rows that it has reserved, and those that its cache holds. */
  maxRows: number;
  heldRows: number;
  lastParents: number[];
  queue: { rows: Rows; arrivedAt: number }[];
}

const IDLE_MS = 60_000;
const MAX_ROWS_PER_PASS = 512;
const MAX_UNSENT_BYTES = 2 ** 25;

export class SplitServer {
  readonly #model: SplitModel;
  readonly #cost: StepCost;
  readonly #maxDevices: number;
  readonly #devices = new Set<Device>();
  #nextCache = 0;
  #isRunning = false;

  constructor(model: SplitModel, cost: StepCost, maxDevices: number) {
    this.#model = model;
    this.#cost = cost;
    this.#maxDevices = maxDevices;
  }

  accept(socket: WebSocket): void {
    const cache = this.#nextCache++;
    const device: Device = { socket, cache, maxRows: 0, heldRows: 0, lastParents: [], queue: [] };
    const decoder = new FrameDecoder(splitUp);
    const idle = setTimeout(() => socket.terminate(), IDLE_MS).unref();
    socket.on("error", () => socket.terminate());
    socket.on("close", () => {
      clearTimeout(idle);
      this.#remove(device);
    });
    socket.on("message", (data: Buffer) => {
      idle.refresh();
      try {
        for (const frame of decoder.push(data)) this.#receive(device, frame);
      } catch (error) {
        this.#fail(device, error instanceof FrameError ? invalid(error.message) : error);
      }
    });
  }

  #receive(device: Device, frame: SplitUp): void {
    if (device.socket.readyState !== device.socket.OPEN) return;
    if (this.#devices.has(device) !== (frame.type === "rows"))
      throw invalid("A device must send open once, and then rows.");
    if (frame.type === "open") {
      this.#open(device, frame.maxRows);
      return;
    }
    this.#check(device, frame);
    device.heldRows += frame.keep.length;
    device.lastParents = frame.parents;
    device.queue.push({ rows: frame, arrivedAt: clock.now() });
    if (!this.#isRunning) void this.#run();
  }

  #open(device: Device, maxRows: number): void {
    const { contextLength, kvTokens } = this.#model;
    if (maxRows > contextLength) {
      const message = `The context holds ${contextLength} tokens, and this needs ${maxRows}.`;
      throw new OutriderError("context_length_exceeded", message);
    }
    const reserved = sum([...this.#devices].map((other) => other.maxRows));
    if (this.#devices.size >= this.#maxDevices || reserved + maxRows > kvTokens)
      throw new OutriderError("overloaded", "The backend has no room for another device.");
    device.maxRows = maxRows;
    this.#devices.add(device);
    const [one, many] = [1, 65].map((rows) =>
      this.#cost.predictMs(withSequence(EMPTY_STEP, 0, rows, 0)),
    );
    send(device, { type: "opened", fixedMs: one!, rowMs: (many! - one!) / 64 });
  }

  /** Refuses a bad frame before its pass, which would fail for the other devices too. */
  #check({ lastParents, heldRows, maxRows, queue }: Device, rows: Rows): void {
    const { keep, parents, states, firstWanted } = rows;
    const depths: number[] = [];
    for (const parent of parents) depths.push((depths[parent] ?? 0) + 1);
    if (states.length !== parents.length * this.#model.width * Float32Array.BYTES_PER_ELEMENT)
      throw invalid(`states must hold ${this.#model.width} floats for each row.`);
    if (firstWanted > parents.length) throw invalid("first_wanted is past the last row.");
    if (!keep.every((row, i) => lastParents[row] === (keep[i - 1] ?? -1)))
      throw invalid("keep must be a path through the last frame's rows.");
    if (heldRows + keep.length + Math.max(...depths) > maxRows)
      throw invalid(`These rows go past the ${maxRows} that were reserved.`);
    if (queue.length >= MAX_IN_FLIGHT) throw invalid(`Over ${MAX_IN_FLIGHT} frames are waiting.`);
  }

  async #run(): Promise<void> {
    this.#isRunning = true;
    for (let batch = this.#nextBatch(); batch.length > 0; batch = this.#nextBatch()) {
      try {
        const states = await this.#model.pass(
          batch.map(({ device, rows }) => ({ ...rows, cache: device.cache })),
        );
        for (const [i, { device, arrivedAt }] of batch.entries())
          send(device, {
            type: "states",
            states: toBytes(states[i]!),
            heldMs: clock.now() - arrivedAt,
          });
      } catch (error) {
        for (const { device } of batch) this.#fail(device, error);
      }
    }
    this.#isRunning = false;
  }

  /** One frame from each device, oldest first. */
  #nextBatch(): (Device["queue"][number] & { device: Device })[] {
    const waiting = [...this.#devices].filter(({ queue }) => queue.length > 0);
    let room = MAX_ROWS_PER_PASS;
    return waiting
      .sort((a, b) => a.queue[0]!.arrivedAt - b.queue[0]!.arrivedAt)
      .flatMap((device) => {
        room -= device.queue[0]!.rows.parents.length;
        return room >= 0 ? [{ device, ...device.queue.shift()! }] : [];
      });
  }

  #fail(device: Device, error: unknown): void {
    send(device, { type: "error", failure: toFailure(error) });
    device.socket.close();
    this.#remove(device);
  }

  #remove(device: Device): void {
    if (this.#devices.delete(device)) this.#model.release(device.cache);
  }
}

function send({ socket }: Device, frame: SplitDown): void {
  if (socket.bufferedAmount > MAX_UNSENT_BYTES) socket.terminate();
  else socket.send(encodeFrame(frame));
}

function invalid(message: string): OutriderError {
  return new OutriderError("invalid_request", message);
}
