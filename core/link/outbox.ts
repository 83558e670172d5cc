/**
 * Decides when a backend's frames leave. Each write wakes the Dispatcher, the worker and the client,
 * which costs more than a fast step does. So commits that nobody is waiting on travel together.
 */

import type { DownFrame } from "../protocol/frames.ts";
import type { Cancel, Clock } from "../util/clock.ts";

/** Text that arrives this often looks continuous to a person. */
export const PACE_MS = 50;

export class Outbox {
  readonly #clock: Clock;
  readonly #write: (frames: DownFrame[]) => void;
  #frames: DownFrame[] = [];
  #writtenAt = Number.NEGATIVE_INFINITY;
  #isDue = false;
  #cancelTimer: Cancel | undefined;

  constructor(clock: Clock, write: (frames: DownFrame[]) => void) {
    this.#clock = clock;
    this.#write = write;
  }

  /** Frames keep their order, and those of one step leave in one write. */
  add(frame: DownFrame): void {
    this.#frames.push(frame);
    if (this.#isDue) return;
    const delayMs = canWait(frame) ? this.#writtenAt + PACE_MS - this.#clock.now() : 0;
    if (delayMs > 0) {
      this.#cancelTimer ??= this.#clock.after(delayMs, () => this.#flush());
    } else {
      this.#isDue = true;
      void Promise.resolve().then(() => this.#flush());
    }
  }

  #flush(): void {
    const frames = this.#frames;
    this.#cancelTimer?.();
    [this.#frames, this.#isDue, this.#cancelTimer] = [[], false, undefined];
    this.#writtenAt = this.#clock.now();
    this.#write(frames);
  }
}

/** An answer's first and last tokens are never held, nor is a request for a draft. */
function canWait(frame: DownFrame): boolean {
  if (frame.type !== "commit" || frame.want || frame.deviceWant) return false;
  return frame.commit.at > 0 && !frame.commit.finish;
}
