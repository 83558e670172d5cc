/** An answer as it travels from a Dispatcher towards the client. */
import type { Failure } from "../errors.ts";
import type { Generation } from "../generation.ts";
import type { Commit } from "../link/frames.ts";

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
}

/** One `opened`, then commits with no gap, up to one that has `finish`. */
export type AnswerEvent =
  ({ type: "opened" } & Omit<Progress, "output">) | ({ type: "commit" } & Commit);

/** Between objects, a failure is an event too: errors lose their fields on the way. */
export type FeedEvent = AnswerEvent | { type: "error"; failure: Failure };

/** One attempt at an answer. */
export interface Feed {
  events: AsyncIterable<FeedEvent>;
  /** Tells the source how many tokens have been read. It never runs far ahead of that. */
  ack(position: number): void;
  cancel(): void;
}
