/** One sequence as a Dispatcher holds it: its tokens, its backend, and the events for its reader. */

import { type DraftSubject, MAX_INPUT_TOKENS } from "../protocol/draft.ts";
import type { Failure } from "../protocol/errors.ts";
import type { DownFrame, Frame } from "../protocol/frames.ts";
import { checkEchoFitsFrame, windowTokens } from "../protocol/limits.ts";
import { Channel } from "../util/channel.ts";
import type { Job, OutcomeEvent } from "./answer.ts";
import type { BackendClient } from "./backend-client.ts";
import type { SequenceObserver } from "./extensions.ts";
import type { SequenceDrafter } from "./sequence-drafter.ts";

export interface Placement {
  tag: number;
  job: Job;
  backend: BackendClient;
  edgeDrafts: boolean;
  now: number;
}

/** Where a frame falls among those already received. Frames carry absolute positions. */
export type FrameOrder = "next" | "duplicate" | "gap";

/** `Extra` is the type of the events that its observer adds. */
export class EdgeSequence<Extra = unknown> {
  readonly tag: number;
  readonly job: Job;
  readonly backend: BackendClient;
  readonly edgeDrafts: boolean;
  readonly events = new Channel<OutcomeEvent | Extra>();
  readonly output: number[];
  /** How many tokens the reader has consumed, of the answer and of its echo. */
  ackedLength: number;
  ackedEcho = 0;
  /** When the backend last showed that it holds this sequence, at the length that we have. */
  confirmedAt: number;
  /** Set once the backend has tokenized the prompt. */
  subject: DraftSubject | undefined;
  drafter: SequenceDrafter | undefined;
  observer: SequenceObserver | undefined;
  #echoLength = 0;

  constructor({ tag, job, backend, edgeDrafts, now }: Placement) {
    this.tag = tag;
    this.job = job;
    this.backend = backend;
    this.edgeDrafts = edgeDrafts;
    this.output = [...(job.progress?.output ?? [])];
    this.ackedLength = this.output.length;
    this.confirmedAt = now;
  }

  get openFrame(): Frame<"open"> {
    const { generation, progress } = this.job;
    // A chat template may mention the date, so an answer that has begun keeps its rendered prompt.
    const isRendered = progress && "messages" in generation.input;
    return {
      type: "open",
      tag: this.tag,
      tenant: this.job.tenant,
      generation: isRendered ? { ...generation, input: { tokens: progress.prompt } } : generation,
      committed: [...this.output],
      edgeDrafts: this.edgeDrafts,
      echoFrames: this.job.streamsScores,
      window: this.#window,
    };
  }

  checkOrder(frame: DownFrame): FrameOrder {
    if (frame.type === "opened") return this.subject ? "duplicate" : "next";
    if (frame.type === "echo") return this.#compare(frame.at, this.#echoLength);
    if (frame.type !== "commit") return "next";
    const { at, echo } = frame.commit;
    const order = this.#compare(at, this.output.length);
    const followsEcho = order === "next" && at === 0 && this.job.generation.echo && !echo;
    return followsEcho && this.#echoLength < this.subject!.prompt.length ? "gap" : order;
  }

  setPrompt({ prompt, prediction, echoFrames }: Frame<"opened">): void {
    const { generation } = this.job;
    // A backend of release 0.1 would go on to send a frame that closes the link.
    if (!echoFrames && this.output.length === 0) checkEchoFitsFrame(generation, prompt.length);
    const predicted = prediction.slice(0, MAX_INPUT_TOKENS);
    this.subject = { prompt, prediction: predicted, ...generation.sampling };
  }

  appendEcho({ logprobs }: Frame<"echo">): void {
    this.#echoLength += logprobs.length;
  }

  appendTokens(tokens: readonly number[]): void {
    this.output.push(...tokens);
  }

  /** Shows an accepted frame to the observer, and queues its event for the reader. */
  publish(frame: DownFrame): void {
    this.observer?.receive(frame);
    if (frame.type === "commit") {
      this.events.push({ type: "commit", ...frame.commit });
    } else if (frame.type === "echo") {
      this.events.push({ type: "echo", at: frame.at, text: frame.text, logprobs: frame.logprobs });
    } else if (frame.type === "opened") {
      const { fingerprint } = this.backend.model!;
      this.events.push({ type: "opened", prompt: frame.prompt, fingerprint, window: this.#window });
    }
  }

  close(failure?: Failure): void {
    if (failure) this.events.push({ type: "error", failure });
    this.events.close();
    this.drafter?.close();
    this.drafter = undefined;
  }

  get #window(): number | undefined {
    const { streamsScores, generation } = this.job;
    return streamsScores ? windowTokens(generation) : undefined;
  }

  #compare(at: number, expected: number): FrameOrder {
    if (at < expected) return "duplicate";
    return at > expected || !this.subject ? "gap" : "next";
  }
}
