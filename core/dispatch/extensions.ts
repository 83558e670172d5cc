/**
 * What a Dispatcher is given from outside `core/dispatch`: its datastores, and the two seams through
 * which the optional modes in `core/modes` take part in a sequence.
 */
import type { Draft, Drafting, DraftSubject } from "../protocol/draft.ts";
import type { DownFrame, SentDraft, UpFrame, Want } from "../protocol/frames.ts";
import type { Generation } from "../protocol/generation.ts";
import type { Job } from "./answer.ts";

/** The frames that belong to one sequence or call. */
export type TaggedFrame = Extract<DownFrame, { tag: number }>;

/** A frame without the tag that names its sequence or call on a link. */
export type Untagged<F> = F extends { tag: number } ? Omit<F, "tag"> : never;

/** The tenants' datastores: where n-gram drafts come from, and where finished answers go. */
export interface Datastores<D extends Drafting = Drafting> {
  /** Returns nothing if memory is short. The answer then has no n-gram drafts from the edge. */
  open(job: Job, subject: DraftSubject): D | undefined;
  learn(job: Job, output: readonly number[], drafting: D | undefined): void;
}

/** A sequence, as its drafters see it. */
export interface DraftedSequence {
  tenant: string;
  model: string;
  settings: Generation["speculation"];
  subject: DraftSubject;
  /** The answer so far. The array grows as tokens are committed. */
  output: readonly number[];
}

/** The time that a piece of drafting took, and the draft to send, if it made one. */
export interface DraftWork {
  draft?: SentDraft;
  workMs: number;
}

/** A second, slower drafter for one sequence, which may replace each n-gram draft. */
export interface DraftRefiner {
  commit(tokens: readonly number[]): void;
  /** Returns nothing if the n-gram draft should be sent as it is. */
  refine(want: Want, ngram: Draft): Promise<DraftWork | undefined>;
  /** Takes a frame that the Dispatcher has no use for. Returns whether there is now work ahead. */
  receive(frame: Untagged<DownFrame>): boolean;
  /** Does one piece of work towards the next draft. Returns nothing if none is worth doing. */
  workAhead(): Promise<DraftWork | undefined>;
  close(): void;
}

export interface DraftRefiners {
  isAvailable(model: string): boolean;
  open(sequence: DraftedSequence): DraftRefiner | undefined;
}

/** Follows one sequence, to exchange messages of its own with the backend and the reader. */
export interface SequenceObserver {
  /** Called for each frame of the sequence that is accepted, before the reader sees its event. */
  receive(frame: DownFrame): void;
}

/** What an observer may do with its sequence. `Extra` is the type of the events that it adds. */
export interface SequenceHandle<Extra> {
  /** Undefined until the backend has tokenized the prompt. */
  readonly subject: DraftSubject | undefined;
  readonly output: readonly number[];
  /** Does nothing once the sequence has ended. A frame that is not valid ends the sequence. */
  send(frame: Untagged<UpFrame>): void;
  emit(event: Extra): void;
}
