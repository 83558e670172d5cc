/** One sequence as a Dispatcher holds it: under a tag, on one backend, with its own draft state. */
import { Channel } from "../channel.ts";
import { type Drafting, type DraftSubject, emptyDraft } from "../draft.ts";
import type { Failure } from "../errors.ts";
import type { Frame, Want } from "../link/frames.ts";
import type { FeedEvent, Job } from "./answer.ts";
import type { Draftee } from "./draft-queue.ts";
import type { Member } from "./member.ts";
import { offerFor } from "./offer.ts";

/** Where a Dispatcher's drafts come from, and where finished answers go. */
export interface Library<D extends Drafting = Drafting> {
  /** May return nothing, if memory is short. The answer then goes without edge drafts. */
  open(job: Job, subject: DraftSubject): D | undefined;
  learn(job: Job, output: readonly number[], drafting: D | undefined): void;
}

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
  readonly #library: Library;
  #subject: DraftSubject | undefined;
  #drafting: Drafting | undefined;
  #want: Want | undefined;

  constructor(
    tag: number,
    job: Job,
    member: Member,
    library: Library,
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
    this.#library = library;
  }

  get openFrame(): Frame<"open"> {
    const { generation, progress } = this.job;
    // A chat template may mention the date, so an answer that has begun keeps its first tokens.
    const isRendered = progress && "messages" in generation.input;
    return {
      type: "open",
      tag: this.tag,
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
    this.#drafting = this.#library.open(this.job, this.#subject);
    this.#withDrafting((drafting) => drafting.commit(this.output));
  }

  /** Frames name absolute positions: an old one is ignored, and a gap is noticed. */
  commit({ commit, hints, want }: Frame<"commit">): "taken" | "stale" | "gap" {
    if (commit.at < this.output.length) return "stale";
    if (commit.at > this.output.length || !this.#subject) return "gap";
    this.output.push(...commit.tokens);
    this.#want = want;
    this.#withDrafting((drafting) => drafting.commit(commit.tokens, hints, want !== undefined));
    if (commit.finish && this.job.learn) this.#library.learn(this.job, this.output, this.#drafting);
    this.events.push({ type: "commit", ...commit });
    return "taken";
  }

  draft(): ReturnType<Draftee["draft"]> {
    const want = this.#want;
    if (!want) return undefined;
    // Without draft state the reply is empty, so that the backend does not wait for it.
    const { draft, isWorthSending } = this.#drafting
      ? offerFor(want, this.#drafting, this.job.generation.speculation.maxNodes)
      : { draft: emptyDraft(this.output.length), isWorthSending: !want.bar };
    return {
      workMs: TURN_MS + NODE_MS * draft.tokens.length,
      send: () => {
        if (isWorthSending && this.#want)
          this.member.send({ type: "draft", tag: this.tag, ...draft });
      },
    };
  }

  close(failure?: Failure): void {
    if (failure) this.events.push({ type: "error", failure });
    this.events.close();
    this.#drafting?.close();
    this.#drafting = this.#want = undefined;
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
