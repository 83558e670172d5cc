/** The job that starts an answer, and the events that carry it from a Dispatcher towards the client. */

import type { Failure } from "../protocol/errors.ts";
import type { Commit, EchoPiece } from "../protocol/frames.ts";
import type { Generation } from "../protocol/generation.ts";

/** All that is needed to continue an answer anywhere, besides its request. */
export interface Progress {
  fingerprint: string;
  prompt: number[];
  output: number[];
}

/** How a job is routed, besides its `affinity`. See `job-router.ts`. */
export interface JobRoute {
  /** The Dispatcher, among those of the job's model and region. */
  shard: number;
  /** The same for every turn of one conversation. */
  conversation: string;
  /** Whether the prefix is worth waiting for a somewhat busier backend. */
  isSticky: boolean;
}

/** One choice of one request. */
export interface Job {
  requestId: string;
  tenant: string;
  /** Where the client is, as a Durable Object location hint. */
  region?: string;
  model: string;
  generation: Generation;
  /** Whether the finished answer joins the datastore. */
  learn: boolean;
  /** Jobs with one key probably share a prefix, and so have one home backend. */
  affinity: string;
  /** Absent in a job from release 0.1. */
  route?: JobRoute;
  progress?: Progress;
  /**
   * Whether its readers accept `echo` events, and keep to the window that `opened` names. Those of
   * release 0.1 do neither, and may still be running just after a deploy.
   */
  streamsScores?: boolean;
}

/** One `opened`, any pieces of a long echo, then commits with no gap, up to one that has `finish`. */
export type AnswerEvent =
  | ({ type: "opened"; window?: number } & Omit<Progress, "output">)
  | ({ type: "echo" } & EchoPiece)
  | ({ type: "commit" } & Commit);

/** Between objects a failure travels as an event, because a thrown error would lose its fields. */
export type OutcomeEvent = AnswerEvent | { type: "error"; failure: Failure };

/** One attempt at an answer. `Extra` is the type of any events that an observer adds. */
export interface TokenStream<Extra = never> {
  events: AsyncIterable<OutcomeEvent | Extra>;
  /**
   * Reports how many tokens the reader has consumed, of the answer and of its echo. The source
   * pauses when it is a window ahead of them.
   */
  ack(position: number, echoed?: number): void;
  cancel(): void;
}
