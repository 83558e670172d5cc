/**
 * The interface between one HTTP API's wire format and the code that generates text. An adapter
 * turns the API's request body into a `GenerationRequest`, and renders outputs and errors in the
 * API's format. Everything in between (access, limits, sessions, failover) is the same for all APIs.
 */
import type { z } from "zod";
import type { AnswerEvent } from "../../core/dispatch/answer.ts";
import type { Failure } from "../../core/protocol/errors.ts";
import type { Generation, Input, Message } from "../../core/protocol/generation.ts";
import type { SpeculationOptions } from "../schema/speculation.ts";

export interface ApiAdapter<Body = unknown> {
  /** Sessions store this with each turn, as `Reply.route`, so it must never change. */
  name: string;
  /** The path that the API is posted to. */
  path: string;
  /** The route's one-line description in /openapi.json. */
  summary: string;
  /** The start of each response's id. */
  idPrefix: string;
  /** `request` validates the body. All four describe the route in /openapi.json. */
  schemas: { request: z.ZodType<Body>; response: z.ZodType; chunk: z.ZodType; error: z.ZodType };
  /** Whether each event is named after its chunk's `type`. If not, `[DONE]` ends the stream. */
  namesEvents: boolean;

  /** Converts a validated body. Throws an `OutriderError` if the API's own fields conflict. */
  toRequest(body: Body, stored: StoredResponses): GenerationRequest | Promise<GenerationRequest>;
  /**
   * Yields the JSON of each server-sent event. The same reply and outputs must always give the same
   * chunks, because a session's stream is resumed by rendering it again and counting them.
   */
  renderStream(reply: Reply, outputs: Outputs): AsyncIterable<object>;
  /**
   * Builds the unstreamed response, which may contain `JsonBuffer`s. It reports the bytes that it
   * accumulates to `reserve`, which throws if the response outgrows its memory limit.
   */
  renderWhole(reply: Reply, outputs: Outputs, reserve: (bytes: number) => void): Promise<object>;
  /** Builds the body of an error response or, after `chunksSent`, the last event of a stream. */
  renderError(failure: Failure, chunksSent?: number): object;
}

/** The caller's finished responses, which a request may build on. `param` is named in an error. */
export interface StoredResponses {
  /** The messages that the response was given, and then its answer. */
  readConversation(id: string, param: string): Promise<{ reply: Reply; messages: Message[] }>;
  readOutputs(id: string, param: string): Promise<{ reply: Reply; outputs: Outputs }>;
}

/** What a client asks for, in a form that does not depend on the API that it used. */
export interface GenerationRequest {
  model: string | undefined;
  /** The prompts. Each gets `n` choices. */
  inputs: Input[];
  n: number;
  /** Without one, the server picks a seed. */
  seed: number | undefined;
  sampling: Omit<Generation["sampling"], "seed" | "choice">;
  /** These reach the backend unchanged. */
  options: Omit<Generation, "input" | "sampling" | "speculation" | "cacheScope">;
  speculation: SpeculationOptions;
  session?: string;
  /** Whether the response is kept under its id, as a session of one turn. */
  store?: boolean;
  cacheSalt: string | undefined;
  /** Requests with one key probably share a prefix. */
  cacheKey?: string;
  stream: boolean;
  /** Whether a stream ends with the usage. */
  includeUsage?: boolean;
  /** Whether, with `includeUsage`, every chunk also has the usage so far. */
  runningUsage?: boolean;
  /** What the client is told about parts of its request that were left out. */
  notices?: string[];
  /** The request's fields that the response repeats. */
  repeated?: object;
}

/**
 * Everything besides the outputs that rendering a response needs. Sessions store it with each turn,
 * so a change to it is a change of format: see docs/formats.md.
 */
export interface Reply {
  /** The name of the adapter that renders it. */
  route: string;
  id: string;
  created: number;
  model: string;
  seed: number;
  n: number;
  includeUsage: boolean;
  /** A stored turn may lack this, which means false. */
  runningUsage?: boolean;
  trace: boolean;
  notices?: string[];
  repeated?: object;
}

export type OutputEvent = Exclude<AnswerEvent, { type: "opened" }>;

/** What the backends generate for a request, over all of its choices. */
export interface Outputs {
  fingerprint: string;
  /** In tokens, for each choice. */
  promptLengths: number[];
  /** In order of arrival, each with its choice's index. */
  events: AsyncIterable<[index: number, event: OutputEvent]>;
}
