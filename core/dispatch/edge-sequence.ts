/** One sequence as a Dispatcher holds it: under a tag, on one backend, with its drafter and its device. */

import type { DeviceNews, ToDevice } from "../modes/device/device-frames.ts";
import { type DraftSubject, MAX_INPUT_TOKENS } from "../protocol/draft.ts";
import type { Failure } from "../protocol/errors.ts";
import type { Frame } from "../protocol/frames.ts";
import { checkEchoFitsFrame, windowTokens } from "../protocol/limits.ts";
import { Channel } from "../util/channel.ts";
import type { Job, TokenStreamEvent } from "./answer.ts";
import type { BackendClient } from "./backend-client.ts";
import type { DraftQueue } from "./draft-queue.ts";
import type { Drafters, DraftSources } from "./drafters.ts";
import { SequenceDrafter } from "./sequence-drafter.ts";

export interface Placement {
  tag: number;
  job: Job;
  member: BackendClient;
  edgeDrafts: boolean;
  now: number;
}

export interface Shared {
  library: DraftSources;
  drafters: Drafters;
  queue: DraftQueue;
}

export type Receipt = "taken" | "stale" | "gap";

export class EdgeSequence {
  readonly tag: number;
  readonly job: Job;
  readonly member: BackendClient;
  readonly edgeDrafts: boolean;
  readonly events = new Channel<TokenStreamEvent>();
  readonly output: number[];
  read: number;
  echoRead = 0;
  /** When the backend last showed that it holds this sequence, at the length that we have. */
  confirmedAt: number;
  readonly #shared: Shared;
  #subject: DraftSubject | undefined;
  #drafter: SequenceDrafter | undefined;
  #hasDevice = false;
  #echoed = 0;

  constructor({ tag, job, member, edgeDrafts, now }: Placement, shared: Shared) {
    this.tag = tag;
    this.job = job;
    this.member = member;
    this.edgeDrafts = edgeDrafts;
    this.output = [...(job.progress?.output ?? [])];
    this.read = this.output.length;
    this.confirmedAt = now;
    this.#shared = shared;
  }

  get openFrame(): Frame<"open"> {
    const { generation, progress } = this.job;
    // A chat template may mention the date, so an answer that has begun keeps its first tokens.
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

  opened({ prompt, prediction, echoFrames }: Frame<"opened">): void {
    if (this.#subject) return;
    const { job, output, tag, member } = this;
    const { library, drafters } = this.#shared;
    // A backend of release 0.1 would go on to send a frame that closes the link.
    if (!echoFrames && output.length === 0) checkEchoFitsFrame(job.generation, prompt.length);
    const predicted = prediction.slice(0, MAX_INPUT_TOKENS);
    const subject = { prompt, prediction: predicted, ...job.generation.sampling };
    this.#subject = subject;
    const { fingerprint } = member.model!;
    this.events.push({ type: "opened", prompt, fingerprint, window: this.#window });
    if (this.#hasDevice) this.#announceDevice(subject);
    if (!this.edgeDrafts) return;
    this.#drafter = new SequenceDrafter(drafters, {
      tenant: job.tenant,
      settings: job.generation.speculation,
      subject,
      output,
      ngram: drafters.contain(() => library.open(job, subject)),
      guesser: drafters.contain(() => library.draftModelFor?.(job)),
      send: (draft) => member.send({ type: "draft", tag, ...draft }),
    });
  }

  echo({ at, text, logprobs }: Frame<"echo">): Receipt {
    if (at < this.#echoed) return "stale";
    if (at > this.#echoed || !this.#subject) return "gap";
    this.#echoed += logprobs.length;
    this.events.push({ type: "echo", at, text, logprobs });
    return "taken";
  }

  /** Frames name absolute positions: an old one is ignored, and a gap is noticed. */
  commit({ commit, hints, want, deviceWant }: Frame<"commit">): Receipt {
    if (commit.at < this.output.length) return "stale";
    if (commit.at > this.output.length || !this.#subject) return "gap";
    const lacksEcho = commit.at === 0 && this.job.generation.echo && !commit.echo;
    if (lacksEcho && this.#echoed < this.#subject.prompt.length) return "gap";
    const { library, drafters, queue } = this.#shared;
    const { tokens, finish } = commit;
    this.output.push(...tokens);
    this.#drafter?.commit(tokens, hints, want);
    if (want && this.#drafter) queue.add(this.#drafter, want.stepMs);
    if (finish && this.job.learn)
      drafters.contain(() => library.learn(this.job, this.output, this.#drafter?.ngram));
    this.#tellDevice({ type: "commit", tokens, want: deviceWant });
    this.events.push({ type: "commit", ...commit });
    return "taken";
  }

  forecast({ at, tokens, score }: Frame<"forecast">): void {
    this.#tellDevice({ type: "forecast", at, tokens, score });
    if (!this.#drafter) return;
    this.#drafter.forecast({ at, tokens, score });
    this.#shared.queue.addSpare(this.#drafter);
  }

  hearOfDevice(news: DeviceNews): void {
    if (news.type === "draft") {
      this.member.send({ ...news, tag: this.tag, fromDevice: true });
      return;
    }
    this.#hasDevice = news.isPresent && this.job.generation.speculation.maxNodes > 0;
    if (this.#subject) this.#announceDevice(this.#subject);
  }

  close(failure?: Failure): void {
    if (failure) this.events.push({ type: "error", failure });
    this.events.close();
    this.#drafter?.close();
    this.#drafter = undefined;
  }

  get #window(): number | undefined {
    const { streamsScores, generation } = this.job;
    return streamsScores ? windowTokens(generation) : undefined;
  }

  /** A device is told of the request's own tokens, and never of what the datastore holds. */
  #announceDevice({ prompt, seed, choice, temperature }: DraftSubject): void {
    const { speculation } = this.job.generation;
    const text = { prompt: [...prompt], output: [...this.output] };
    this.#tellDevice({ type: "open", ...text, speculation, seed, choice, temperature });
    this.member.send({ type: "device", tag: this.tag, isPresent: this.#hasDevice });
  }

  #tellDevice(frame: ToDevice): void {
    if (this.#hasDevice) this.events.push({ type: "device", frame });
  }
}
