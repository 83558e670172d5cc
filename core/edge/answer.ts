/** An answer as it travels from a Dispatcher towards the client. */
import type { Failure } from "../errors.ts";
import type { Generation } from "../generation.ts";
import type { DeviceNews, ToDevice } from "../link/device-frames.ts";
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
export type OutcomeEvent = AnswerEvent | { type: "error"; failure: Failure };

/** A feed also carries frames for a device, once it has been told of one. */
export type FeedEvent = OutcomeEvent | { type: "device"; frame: ToDevice };

/** One attempt at an answer. */
export interface Feed {
  events: AsyncIterable<FeedEvent>;
  /** Tells the source how many tokens have been read. It never runs far ahead of that. */
  ack(position: number): void;
  /** Only a Dispatcher's feed takes this. */
  tellOfDevice?(news: DeviceNews): void;
  cancel(): void;
}
