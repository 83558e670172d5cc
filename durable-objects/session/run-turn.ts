/**
 * Runs a session's turn from wherever its stored events end. Readers see only what is stored, so
 * nothing that a client has can be lost. Writes are batched, and no draft waits for one.
 */

import type { Job, OutcomeEvent, Progress } from "../../core/dispatch/answer.ts";
import { toFailure } from "../../core/protocol/errors.ts";
import { type Cancel, systemClock } from "../../core/util/clock.ts";
import type { Env } from "../common/env.ts";
import { generate } from "../dispatcher/client.ts";
import type { DeviceSocket } from "./device-socket.ts";
import type { Transcript, Turn } from "./transcript.ts";

const BATCH_MS = 100;

export interface TurnOptions {
  env: Env;
  transcript: Transcript;
  device: DeviceSocket;
  /** Aborted when the session is deleted, after which nothing may be written. */
  signal: AbortSignal;
  onStored(): void;
}

export async function runTurn(turn: Turn, options: TurnOptions): Promise<void> {
  const { env, transcript, device, signal, onStored } = options;
  const batch: OutcomeEvent[] = [];
  let cancelTimer: Cancel | undefined;
  const store = (): void => {
    cancelTimer?.();
    cancelTimer = undefined;
    if (signal.aborted || batch.length === 0) return;
    transcript.append(turn.number, batch.splice(0));
    onStored();
  };

  try {
    const job = loadJob(turn, transcript);
    for await (const event of generate(env, job, signal, (remote) => device.tap(remote))) {
      batch.push(event);
      if (event.type === "opened" || event.at === 0) store();
      else cancelTimer ??= systemClock.after(BATCH_MS, store);
    }
  } catch (error) {
    batch.push({ type: "error", failure: toFailure(error) });
  }
  store();
}

/** The request, with the conversation before it and the answer so far. */
function loadJob(turn: Turn, transcript: Transcript): Job {
  let progress: Progress | undefined;
  for (const event of transcript.reader(turn.number)()) {
    if (event.type === "opened") progress = { ...event, output: [] };
    if (event.type === "commit") progress!.output.push(...event.tokens);
  }
  return { ...transcript.readJob(turn.number), progress };
}
