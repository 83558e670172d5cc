/** One sequence as a Dispatcher holds it: under a tag, on one backend, with its own draft state. */
import { Channel } from "../channel.ts";
import { type Drafting, type DraftSubject, emptyDraft } from "../draft.ts";
import type { Failure } from "../errors.ts";
import type { Frame, Want } from "../link/frames.ts";
import type { FeedEvent, Job } from "./answer.ts";
import type { Draftee, Turn } from "./draft-queue.ts";
import type { Drafters } from "./drafters.ts";
import type { Member } from "./member.ts";
import { ModelSeat } from "./model-seat.ts";
import { offerFor } from "./offer.ts";

/**
 * The work of one turn, from counts, because a deployed Worker's clock stands still while it
 * computes. The fixed part is handling the messages. docs/performance.md has the measurement.
 */
const TURN_MS = 0.7;
const NODE_MS = 0.02;

export class TaggedSequence implements Draftee {
  readonly tag: number;
  readonly job: Job;
  readonly member: Member;
  readonly edgeDrafts: boolean;
  readonly events = new Channel<FeedEvent>();
  readonly output: number[];
  read: number;
  /** When the backend last showed that it holds this sequence, at the length that we have. */
  confirmedAt: number;
  readonly #drafters: Drafters;
  #subject: DraftSubject | undefined;
  #drafting: Drafting | undefined;
  #seat: ModelSeat | undefined;
  #want: Want | undefined;

  constructor(
    tag: number,
    job: Job,
    member: Member,
    drafters: Drafters,
    edgeDrafts: boolean,
    now: number,
  ) {
    this.tag = tag;
    this.job = job;
    this.member = member;
    this.edgeDrafts = edgeDrafts;
    this.output = [...(job.progress?.output ?? [])];
    this.read = this.output.length;
    this.confirmedAt = now;
    this.#drafters = drafters;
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
    };
  }

  opened({ prompt, prediction }: Frame<"opened">): void {
    if (this.#subject) return;
    this.#subject = { prompt, prediction, ...this.job.generation.sampling };
    this.events.push({ type: "opened", prompt, fingerprint: this.member.model!.fingerprint });
    if (!this.edgeDrafts) return;
    this.#drafting = this.#drafters.library.open(this.job, this.#subject);
    this.#withDrafting((drafting) => drafting.commit(this.output));

    const { job, output } = this;
    const mayGuess = job.generation.speculation.drafter !== "ngram";
    const guesser = mayGuess ? this.#drafters.library.guesserFor?.(job) : undefined;
    if (guesser)
      this.#seat = new ModelSeat(this.#drafters, guesser, { job, output, subject: this.#subject });
  }

  /** Frames name absolute positions: an old one is ignored, and a gap is noticed. */
  commit({ commit, hints, want }: Frame<"commit">): "taken" | "stale" | "gap" {
    if (commit.at < this.output.length) return "stale";
    if (commit.at > this.output.length || !this.#subject) return "gap";
    this.output.push(...commit.tokens);
    this.#want = want;
    this.#withDrafting((drafting) => drafting.commit(commit.tokens, hints, want !== undefined));
    this.#seat?.commit(commit.tokens);
    if (commit.finish && this.job.learn)
      this.#drafters.library.learn(this.job, this.output, this.#drafting);
    this.events.push({ type: "commit", ...commit });
    return "taken";
  }

  async draft(): Promise<Turn | undefined> {
    const want = this.#want;
    if (!want) return undefined;
    // Without draft state the reply is empty, so that the backend does not wait for it.
    const offer = this.#drafting
      ? offerFor(want, this.#drafting, this.job.generation.speculation.maxNodes)
      : { draft: emptyDraft(this.output.length), isWorthSending: !want.bar };
    const guessed = await this.#withSeat((seat) => seat.draft(want, offer.draft));
    const { draft, workMs: modelMs } = guessed ?? { draft: offer.draft, workMs: 0 };
    return {
      workMs: TURN_MS + NODE_MS * offer.draft.tokens.length + modelMs,
      modelMs,
      send: () => {
        if ((guessed || offer.isWorthSending) && this.#want)
          this.member.send({ type: "draft", tag: this.tag, ...draft });
      },
    };
  }

  readAhead(): Promise<number | undefined> {
    return this.#withSeat((seat) => seat.readAhead());
  }

  close(failure?: Failure): void {
    if (failure) this.events.push({ type: "error", failure });
    this.events.close();
    this.#drafting?.close();
    this.#seat?.close();
    this.#drafting = this.#seat = this.#want = undefined;
  }

  async #withSeat<T>(use: (seat: ModelSeat) => Promise<T> | undefined): Promise<T | undefined> {
    try {
      return this.#seat && (await use(this.#seat));
    } catch (error) {
      this.#drafters.library.onGuessError?.(error);
      this.#seat?.close();
      this.#seat = undefined;
      return undefined;
    }
  }

  /** Drafts only decide the speed, so a drafter that runs out of memory is simply let go. */
  #withDrafting(use: (drafting: Drafting) => void): void {
    try {
      if (this.#drafting) use(this.#drafting);
    } catch {
      this.#drafting?.close();
      this.#drafting = undefined;
    }
  }
}
