/**
 * One conversation. It stores its turns, and finishes them whether or not anyone is listening.
 */
import { DurableObject } from "cloudflare:workers";
import type { AnswerEvent, Job } from "../../core/dispatch/answer.ts";
import { withBackpressure } from "../../core/dispatch/backpressure.ts";
import { CLOSED } from "../../core/modes/device/device-frames.ts";
import {
  captureOutcome,
  errorMessage,
  type Outcome,
  OutriderError,
} from "../../core/protocol/errors.ts";
import type { Message } from "../../core/protocol/generation.ts";
import { Notifier } from "../../core/util/notifier.ts";
import { type Env, log } from "../common/env.ts";
import { type RemoteTokenStream, sendTokenStream } from "../common/remote-stream.ts";
import { storedVersion } from "../common/schema.ts";
import { generate } from "../dispatcher/client.ts";
import { DeviceSocket } from "./device-socket.ts";
import { runTurn } from "./run-turn.ts";
import {
  type Lifetime,
  REPLAYABLE_TURNS,
  Transcript,
  type Turn,
  type TurnRequest,
} from "./transcript.ts";

export interface SessionView extends Lifetime {
  messages: Message[];
  latest: Pick<Turn, "number" | "state"> | undefined;
}

export interface TurnHandle {
  number: number;
  state: Turn["state"];
  reply: string;
}

/** After a restart, a turn that nobody asks about is taken up again within this time. */
const WATCHDOG_MS = 10_000;
/** An alarm that fails is tried again after this long, for as long as it takes. */
const ALARM_RETRY_MS = 300_000;

export class Session extends DurableObject<Env> {
  readonly #stored = new Notifier();
  readonly #device = new DeviceSocket(this.ctx);
  #transcript: Transcript | undefined;
  #running: AbortController | undefined;

  /** Only a worker of release 0.1 calls this, while a deploy spreads. It stores nothing. */
  relay(job: Job): RemoteTokenStream {
    const read = job.progress?.output.length ?? 0;
    return sendTokenStream(withBackpressure(read, (signal) => generate(this.env, job, signal)));
  }

  async create(ttlMs: number): Promise<SessionView> {
    const createdAt = Date.now();
    this.#transcript = new Transcript(this.ctx.storage);
    this.#transcript.lifetime = { createdAt, expiresAt: createdAt + ttlMs, ttlMs };
    await this.ctx.storage.setAlarm(createdAt + ttlMs);
    return this.#view(false);
  }

  /** Creates a session for a stored response, and starts its one turn, in a single call. */
  async createWithTurn(ttlMs: number, request: TurnRequest): Promise<Outcome<TurnHandle>> {
    await this.create(ttlMs);
    return this.begin(request, undefined, "");
  }

  /** Erases a stored response whose client has left or was refused, unless it had completed. */
  async abandon(): Promise<void> {
    await captureOutcome(async () => {
      if (this.#open().latest?.state !== "completed") await this.#erase();
    });
  }

  view({ withMessages = true } = {}): Promise<Outcome<SessionView>> {
    return captureOutcome(() => this.#view(withMessages));
  }

  delete(): Promise<Outcome<void>> {
    return captureOutcome(() => {
      this.#open();
      return this.#erase();
    });
  }

  /** Starts a turn, unless the key shows that this request has started one already. */
  begin(
    request: TurnRequest,
    key: string | undefined,
    digest: string,
  ): Promise<Outcome<TurnHandle>> {
    return captureOutcome(() => {
      const transcript = this.#open();
      const earlier = key === undefined ? undefined : transcript.turnWithKey(key);
      if (earlier?.digest === digest) return this.#findTurn(earlier.number);
      if (earlier) {
        const message = "This Idempotency-Key was used for a different request.";
        throw new OutriderError("idempotency_key_reused", message);
      }
      if (this.#running) {
        const message = "The session's last turn is still being answered.";
        throw new OutriderError("turn_in_progress", message, "session");
      }
      this.#run(transcript, transcript.begin(request, key, digest));
      return this.#findTurn();
    });
  }

  /** The latest turn, if no number is given. */
  find(number: number | undefined): Promise<Outcome<TurnHandle>> {
    return captureOutcome(() => this.#findTurn(number));
  }

  /** A turn's events, past and future, without the commits before `position`. */
  watch(turn: number, position: number): RemoteTokenStream {
    return sendTokenStream(
      withBackpressure(position, (signal) => this.#events(turn, position, signal)),
    );
  }

  /** A device's WebSocket, which cannot come by RPC. */
  override fetch(): Response {
    this.#open();
    return this.#device.accept();
  }

  override webSocketMessage(socket: WebSocket, data: ArrayBuffer | string): void {
    this.#device.receive(socket, data);
  }

  override webSocketClose(socket: WebSocket): void {
    this.#device.close(1000, "", socket);
  }

  /** The runtime gives up on an alarm after six retries, so the next is stored before any work. */
  override async alarm(): Promise<void> {
    const { storage } = this.ctx;
    await storage.setAlarm(Date.now() + ALARM_RETRY_MS);
    await storage.sync();
    try {
      const outcome = await captureOutcome(() => this.#open().lifetime.expiresAt);
      if ("value" in outcome)
        await storage.setAlarm(this.#running ? Date.now() + WATCHDOG_MS : outcome.value);
      else if (outcome.failure.code === "session_not_found") await this.#erase();
      else throw OutriderError.from(outcome.failure);
    } catch (error) {
      log("error", "session_alarm_failed", { problem: errorMessage(error) });
    }
  }

  /** The live session's transcript. A turn that a restart cut short carries on from here. */
  #open(): Transcript {
    if (!this.#transcript && storedVersion(this.ctx.storage) > 0) {
      this.#transcript = new Transcript(this.ctx.storage);
      const { latest } = this.#transcript;
      if (latest?.state === "running") this.#run(this.#transcript, latest);
    }
    if (this.#running || Date.now() < (this.#transcript?.lifetime.expiresAt ?? 0))
      return this.#transcript!;
    throw noSuchSession();
  }

  #run(transcript: Transcript, turn: Turn): void {
    this.#running = new AbortController();
    const { signal } = this.#running;
    const onStored = (): void => {
      if (transcript.latest!.state !== "running") {
        const { lifetime } = transcript;
        transcript.lifetime = { ...lifetime, expiresAt: Date.now() + lifetime.ttlMs };
        void this.ctx.storage.setAlarm(transcript.lifetime.expiresAt);
        this.#running = undefined;
      }
      this.#stored.notify();
    };
    void this.ctx.storage.setAlarm(Date.now() + WATCHDOG_MS);
    // If storage fails, the next incarnation carries on from what it holds.
    const options = { env: this.env, transcript, device: this.#device, signal, onStored };
    runTurn(turn, options).catch(() => this.ctx.abort());
  }

  async *#events(turn: number, position: number, signal: AbortSignal): AsyncGenerator<AnswerEvent> {
    const readMore = this.#open().reader(this.#findTurn(turn).number);
    signal.addEventListener("abort", () => this.#stored.notify());
    while (!signal.aborted) {
      this.#open(); // It may have been deleted meanwhile.
      for (const event of readMore()) {
        if (event.type === "error") throw OutriderError.from(event.failure);
        if (event.type === "opened" || event.at >= position) yield event;
        if (event.type === "commit" && event.finish) return;
      }
      if (!signal.aborted) await this.#stored.wait();
    }
  }

  #findTurn(number?: number): TurnHandle {
    const transcript = this.#open();
    const { latest } = transcript;
    const turn = number === undefined ? latest : transcript.turn(number);
    if (turn?.reply) return { number: turn.number, state: turn.state, reply: turn.reply };
    const message = `The session has no such turn among its last ${REPLAYABLE_TURNS}.`;
    throw new OutriderError("not_found", latest ? message : "The session has no turn yet.");
  }

  #view(withMessages: boolean): SessionView {
    const transcript = this.#open();
    const { lifetime, latest } = transcript;
    return {
      ...lifetime,
      messages: withMessages ? transcript.messages : [],
      latest: latest && { number: latest.number, state: latest.state },
    };
  }

  async #erase(): Promise<void> {
    this.#running?.abort();
    this.#device.close(CLOSED.sessionEnded, "The session has ended.");
    this.#transcript = this.#running = undefined;
    const erase = async (): Promise<void> => {
      // In this order, data that could not be deleted still has its alarm.
      await this.ctx.storage.deleteAll();
      await this.ctx.storage.deleteAlarm();
    };
    // A throw inside the block would reset the object before the cause could be logged.
    const [erased] = await this.ctx.blockConcurrencyWhile(() => Promise.allSettled([erase()]));
    this.#stored.notify();
    if (erased.status === "rejected") throw erased.reason;
  }
}

export function noSuchSession(): OutriderError {
  const message = "There is no such session. It may have expired.";
  return new OutriderError("session_not_found", message, "session");
}
