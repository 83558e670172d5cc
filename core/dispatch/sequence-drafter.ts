/** Drafts for one sequence: from n-grams, and then through its refiner, if it has one. */

import { type Drafting, emptyDraft, type Hint } from "../protocol/draft.ts";
import type { DownFrame, SentDraft, Want } from "../protocol/frames.ts";
import type { Generation } from "../protocol/generation.ts";
import type { DraftQueue, DraftTurn, QueuedDrafter } from "./draft-queue.ts";
import { type DraftReply, makeDraftReply } from "./draft-reply.ts";
import type { DraftedSequence, DraftRefiner, DraftRefiners, Untagged } from "./extensions.ts";
import { FallibleDrafter } from "./fallible-drafter.ts";

export interface SequenceDrafterOptions {
  queue: DraftQueue;
  openNgram(): Drafting | undefined;
  refiners: DraftRefiners | undefined;
  send(draft: SentDraft): void;
  /** A drafter has failed, and the answer goes on without it. */
  onError(error: unknown): void;
}

/**
 * The work of one turn, from counts, because a deployed Worker's clock stands still while it
 * computes. The fixed part is handling the messages. docs/performance.md has the measurement.
 */
const TURN_MS = 0.7;
const NODE_MS = 0.02;

export class SequenceDrafter implements QueuedDrafter {
  readonly #sequence: DraftedSequence;
  readonly #options: SequenceDrafterOptions;
  readonly #ngram: FallibleDrafter<Drafting>;
  readonly #refiner: FallibleDrafter<DraftRefiner>;
  #want: Want | undefined;
  #isClosed = false;

  constructor(sequence: DraftedSequence, options: SequenceDrafterOptions) {
    const { openNgram, refiners, onError } = options;
    this.#sequence = sequence;
    this.#options = options;
    this.#ngram = new FallibleDrafter(openNgram, onError);
    this.#ngram.use((ngram) => ngram.commit(sequence.output));
    this.#refiner = new FallibleDrafter(() => refiners?.open(sequence), onError);
  }

  /** Undefined if the n-gram drafter could not be opened, or has failed. */
  get ngram(): Drafting | undefined {
    return this.#ngram.use((ngram) => ngram);
  }

  /** Takes tokens that `output` already holds, and queues for a draft if the backend wants one. */
  commit(tokens: readonly number[], hints: readonly Hint[][], want: Want | undefined): void {
    this.#want = want;
    // A backend that drafts from a replica wants no draft, but sends hints for the edge to learn from.
    const learns = want !== undefined || hints.some((top) => top.length > 0);
    this.#ngram.use((ngram) => ngram.commit(tokens, hints, learns));
    this.#refiner.use((refiner) => refiner.commit(tokens));
    if (want) this.#options.queue.add(this, want.stepMs);
  }

  /** Offers the refiner a frame that the Dispatcher has no use for. */
  receive(frame: Untagged<DownFrame>): void {
    if (this.#refiner.use((refiner) => refiner.receive(frame)))
      this.#options.queue.addWorkAhead(this);
  }

  async draft(): Promise<DraftTurn | undefined> {
    const want = this.#want;
    if (!want) return undefined;
    const { draft, isWorthSending } = this.#draftNgrams(want);
    const refined = await this.#refiner.useAsync((refiner) => refiner.refine(want, draft));
    const refinerMs = refined?.workMs ?? 0;
    const reply = refined?.draft ?? (isWorthSending ? draft : undefined);
    const workMs = TURN_MS + NODE_MS * draft.tokens.length + refinerMs;
    return { workMs, refinerMs, send: () => this.#send(reply) };
  }

  async workAhead(): Promise<DraftTurn | undefined> {
    const work = await this.#refiner.useAsync((refiner) => refiner.workAhead());
    if (!work) return undefined;
    return { workMs: work.workMs, refinerMs: work.workMs, send: () => this.#send(work.draft) };
  }

  close(): void {
    this.#isClosed = true;
    this.#want = undefined;
    this.#ngram.close();
    this.#refiner.close();
  }

  /** With nothing to draft from, the reply is empty, so that the backend does not wait for it. */
  #draftNgrams(want: Want): DraftReply {
    const { settings, output } = this.#sequence;
    const reply = allowsNgrams(settings)
      ? this.#ngram.use((ngram) => makeDraftReply(want, ngram, settings.maxNodes))
      : undefined;
    return reply ?? { draft: emptyDraft(output.length), isWorthSending: !want.bar };
  }

  #send(draft: SentDraft | undefined): void {
    if (!draft || this.#isClosed) return;
    try {
      this.#options.send(draft);
    } catch (error) {
      // The draft is not valid, so both drafters are dropped. The backend still expects a reply.
      this.#ngram.fail(error);
      this.#refiner.fail(error);
      if (draft.tokens.length > 0) this.#send(emptyDraft(this.#sequence.output.length));
    }
  }
}

export function allowsNgrams({ drafter }: Generation["speculation"]): boolean {
  return drafter !== "model";
}
