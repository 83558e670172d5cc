/** An answer as it travels from a Dispatcher towards the client. */

import type { DeviceNews, ToDevice } from "../modes/device/device-frames.ts";
import type { Failure } from "../protocol/errors.ts";
import type { Commit, EchoPiece } from "../protocol/frames.ts";
import type { Generation } from "../protocol/generation.ts";

/** All that is needed to continue an answer anywhere, besides its request. */
export interface Progress {
  fingerprint: string;
  prompt: number[];
  output: number[];
}

export interface Job {
  requestId: string;
  tenant: string;
  /** Where the client is, as a Durable Object location hint. */
  region?: string;
  model: string;
  generation: Generation;
  /** Whether the finished answer joins the datastore. */
  learn: boolean;
  /** Jobs with one key probably share a prefix, and so are sent to one backend. */
  affinity: string;
  progress?: Progress;
  /**
   * Whether its readers take `echo` events, and keep to the window that `opened` names. Those of
   * release 0.1 do neither, and may still be running just after a deploy.
   */
  streamsScores?: boolean;
}

/** One `opened`, any pieces of a long echo, then commits with no gap, up to one that has `finish`. */
export type AnswerEvent =
  | ({ type: "opened"; window?: number } & Omit<Progress, "output">)
  | ({ type: "echo" } & EchoPiece)
  | ({ type: "commit" } & Commit);

/** Between objects, a failure is an event too: errors lose their fields on the way. */
export type OutcomeEvent = AnswerEvent | { type: "error"; failure: Failure };

/** A feed also carries frames for a device, once it has been told of one. */
export type TokenStreamEvent = OutcomeEvent | { type: "device"; frame: ToDevice };

/** One attempt at an answer. */
export interface TokenStream {
  events: AsyncIterable<TokenStreamEvent>;
  /** Says how many tokens have been read, of the answer and of its echo. The source stays near. */
  ack(position: number, echoed?: number): void;
  /** Only a Dispatcher's feed takes this. */
  tellOfDevice?(news: DeviceNews): void;
  cancel(): void;
}
