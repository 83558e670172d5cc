/**
 * Cloudflare lets an object wait for the headers of six requests at once, and queues the rest. This
 * keeps that queue here, where requests to silent backends can be preempted by others.
 */
import { type Cancel, type Clock, systemClock } from "../util/clock.ts";

const MAX_PENDING = 6;
/** The other places are kept for links that are up. */
const MAX_HANDSHAKES = 4;
/** How long a first try keeps its place while others wait. Each further try gets twice as long. */
const PATIENCE_MS = { handshake: 250, post: 1000 };
/** A body is given the time to leave at 100 KB/s. */
const BYTES_PER_MS = 100;

export interface GatedRequest<T> {
  kind: keyof typeof PATIENCE_MS;
  /** Ends the request for good. */
  signal: AbortSignal;
  /** Called once for each try. The signal also fires when the try is preempted. */
  send(signal: AbortSignal): Promise<T>;
  /** The size of the body, once it has been sent. */
  bytes?(): number;
}

interface Try {
  kind: keyof typeof PATIENCE_MS;
  number: number;
  isOverdue: boolean;
  readonly admitted: PromiseWithResolvers<void>;
  readonly preemption: AbortController;
}

export class RequestGate {
  readonly #clock: Clock;
  readonly #waiting: Try[] = [];
  readonly #pending = new Set<Try>();

  constructor(clock: Clock = systemClock) {
    this.#clock = clock;
  }

  /** Whether a link may have a second POST on its way. */
  get hasSpareRoom(): boolean {
    return this.#count("post") < MAX_PENDING / 2 && this.#pending.size < MAX_PENDING;
  }

  async pass<T>({ kind, signal, send, bytes }: GatedRequest<T>): Promise<T> {
    for (let number = 0; ; number++) {
      const [admitted, preemption] = [Promise.withResolvers<void>(), new AbortController()];
      const current: Try = { kind, number, isOverdue: false, admitted, preemption };
      this.#waiting.push(current);
      this.#admit();
      await admitted.promise;
      let cancelTimer: Cancel | undefined;
      // Only a handshake's response outlasts this call, and must still be told of the link's end.
      const abort = (): void => preemption.abort();
      signal.addEventListener("abort", abort);
      let keepsListening = false;
      try {
        signal.throwIfAborted();
        const response = send(preemption.signal);
        const patienceMs = (PATIENCE_MS[kind] + (bytes?.() ?? 0) / BYTES_PER_MS) * 2 ** number;
        cancelTimer = this.#clock.after(patienceMs, () => {
          current.isOverdue = true;
          this.#admit();
        });
        const result = await response;
        keepsListening = kind === "handshake";
        return result;
      } catch (error) {
        if (signal.aborted || !preemption.signal.aborted) throw error;
      } finally {
        if (!keepsListening) signal.removeEventListener("abort", abort);
        cancelTimer?.();
        this.#pending.delete(current);
        this.#admit();
      }
    }
  }

  /** Earlier tries go before later ones, and POSTs before handshakes. */
  #admit(): void {
    const rank = ({ kind, number }: Try): number => 2 * number + Number(kind === "handshake");
    const leaving = [...this.#pending].filter((one) => one.preemption.signal.aborted);
    for (const next of this.#waiting.toSorted((a, b) => rank(a) - rank(b))) {
      const needsHandshake =
        next.kind === "handshake" && this.#count("handshake") >= MAX_HANDSHAKES;
      if (!needsHandshake && this.#pending.size < MAX_PENDING) {
        this.#waiting.splice(this.#waiting.indexOf(next), 1);
        this.#pending.add(next);
        next.admitted.resolve();
      } else if (!leaving.pop()) {
        const makesRoom = ({ kind, isOverdue, preemption }: Try): boolean =>
          isOverdue && !preemption.signal.aborted && (!needsHandshake || kind === "handshake");
        [...this.#pending].find(makesRoom)?.preemption.abort();
      }
    }
  }

  #count(kind: Try["kind"]): number {
    return [...this.#pending].filter((one) => one.kind === kind).length;
  }
}
