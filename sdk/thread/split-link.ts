/** One answer's socket to the middle of a split model, and what it has measured of the way there. */

import {
  MAX_SPLIT_ROWS,
  type Rows,
  SPLIT_PROTOCOL,
  type SplitDown,
  type SplitUp,
  splitDown,
  toBytes,
  toFloats,
} from "../../core/modes/staged/split-frames.ts";
import { MIN_UPLOAD_ROWS, uploadChunk } from "../../core/modes/staged/upload-chunk.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { systemClock as clock } from "../../core/util/clock.ts";
import { Notifier } from "../../core/util/notifier.ts";
import { Ewma } from "../../core/util/statistics.ts";
import { ConnectionError } from "../errors.ts";
import type { Http } from "../http.ts";
import { FrameSocket } from "./frame-socket.ts";

const SILENCE_MS = 60_000;
/** HAT's smoothing. */
const RATE = 0.2;

export class SplitLink {
  readonly #socket: FrameSocket<SplitDown, SplitUp>;
  readonly #changed = new Notifier();
  readonly #uploadMsPerRow = new Ewma(RATE);
  readonly #unanswered: { sentAt: number; rows: number }[] = [];
  #step: { fixedMs: number; rowMs: number } | undefined;
  #roundTripMs = 0;
  /** When the last upload would have ended, had the link no delay. */
  #uploadedAt = 0;
  #latest: Float32Array = new Float32Array();
  #failure: Error | undefined;

  constructor(http: Http, path: string) {
    this.#socket = new FrameSocket({
      http,
      path,
      protocol: SPLIT_PROTOCOL,
      schema: splitDown,
      onFrame: (frame) => this.#receive(frame),
      onClose: () => this.#fail(new ConnectionError("The link to the backend was lost.")),
    });
  }

  get bytes(): { sent: number; received: number } {
    return this.#socket.bytes;
  }

  get isWaiting(): boolean {
    return this.#unanswered.length > 0 && !this.#failure;
  }

  /** The first chunks are small, until one has measured the link. */
  get chunkRows(): number {
    const uploadMsPerRow = this.#uploadMsPerRow.value;
    if (uploadMsPerRow === 0) return 2 * MIN_UPLOAD_ROWS;
    return uploadChunk({ ...this.#step!, uploadMsPerRow }, MAX_SPLIT_ROWS);
  }

  /** From sending these rows to having them back. */
  waitMs(rows: number): number {
    const { fixedMs, rowMs } = this.#step!;
    return this.#roundTripMs + fixedMs + rows * (rowMs + 2 * this.#uploadMsPerRow.value);
  }

  async open(maxRows: number): Promise<void> {
    await this.#socket.opened;
    const sentAt = clock.now();
    this.#socket.send({ type: "open", maxRows });
    await this.#until(() => this.#step !== undefined);
    this.#roundTripMs = clock.now() - sentAt;
  }

  send(rows: Omit<Rows, "states">, states: Float32Array): void {
    this.#unanswered.push({ sentAt: clock.now(), rows: rows.parents.length });
    this.#socket.send({ type: "rows", ...rows, states: toBytes(states) });
  }

  /** Waits until no more than `inFlight` frames are unanswered. Returns the latest answer. */
  async settle(inFlight = 0): Promise<Float32Array> {
    await this.#until(() => this.#unanswered.length <= inFlight);
    return this.#latest;
  }

  close(): void {
    this.#socket.close();
  }

  #receive(frame: SplitDown): void {
    if (frame.type === "error") this.#fail(OutriderError.from(frame.failure));
    if (frame.type === "opened") this.#step = frame;
    if (frame.type === "states") {
      const { sentAt, rows } = this.#unanswered.shift()!;
      const uploadedAt = clock.now() - frame.heldMs - this.#roundTripMs;
      const uploadMs = uploadedAt - Math.max(sentAt, this.#uploadedAt);
      if (rows >= MIN_UPLOAD_ROWS) this.#uploadMsPerRow.add(Math.max(1e-3, uploadMs) / rows);
      this.#uploadedAt = uploadedAt;
      this.#latest = toFloats(frame.states);
    }
    this.#changed.notify();
  }

  #fail(error: Error): void {
    this.#failure ??= error;
    this.#changed.notify();
  }

  async #until(isDone: () => boolean): Promise<void> {
    await this.#changed.until(() => isDone() || this.#failure !== undefined, clock, SILENCE_MS);
    if (!isDone()) throw this.#failure ?? new ConnectionError("The backend stopped answering.");
  }
}
