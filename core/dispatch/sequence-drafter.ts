/** Drafts for one sequence, in a Dispatcher or on a device: by n-grams, and by a model where that pays. */

import type { DraftModel } from "../modes/draft-model/draft-model.ts";
import { DraftModelSlot, type SlotOptions } from "../modes/draft-model/draft-model-slot.ts";
import { type Drafting, emptyDraft, type Forecast, type Hint } from "../protocol/draft.ts";
import type { SentDraft, Want } from "../protocol/frames.ts";
import type { Draftee, Turn } from "./draft-queue.ts";
import { makeDraftReply } from "./draft-reply.ts";
import type { Drafters } from "./drafters.ts";

export interface SequenceDrafterOptions extends SlotOptions {
  ngram: Drafting | undefined;
  guesser: DraftModel | undefined;
  send(draft: SentDraft): void;
}

/**
 * The work of one turn, from counts, because a deployed Worker's clock stands still while it
 * computes. The fixed part is handling the messages. docs/performance.md has the measurement.
 */
const TURN_MS = 0.7;
const NODE_MS = 0.02;

export class SequenceDrafter implements Draftee {
  ngram: Drafting | undefined;
  readonly #drafters: Drafters;
  readonly #options: SequenceDrafterOptions;
  #seat: DraftModelSlot | undefined;
  #want: Want | undefined;
  /** For the step that is running, with the most confident last. */
  #forecasts: Forecast[] = [];
  #isClosed = false;

  constructor(drafters: Drafters, options: SequenceDrafterOptions) {
    const { ngram, guesser, settings, output } = options;
    this.#drafters = drafters;
    this.#options = options;
    this.ngram = ngram;
    this.#withNgram((drafting) => drafting.commit(output));
    if (guesser && settings.drafter !== "ngram")
      this.#seat = drafters.contain(() => new DraftModelSlot(drafters, guesser, options));
  }

  /** `output` already holds the tokens. */
  commit(tokens: readonly number[], hints: readonly Hint[][], want: Want | undefined): void {
    this.#want = want;
    this.#forecasts = [];
    this.#withNgram((drafting) => drafting.commit(tokens, hints, want !== undefined));
    try {
      this.#seat?.commit(tokens);
    } catch (error) {
      this.#dropSeat(error);
    }
  }

  forecast(forecast: Forecast): void {
    if (!this.#seat || forecast.at !== this.#options.output.length) return;
    this.#forecasts = [...this.#forecasts, forecast].sort((a, b) => a.score - b.score);
  }

  async draft(): Promise<Turn | undefined> {
    const want = this.#want;
    if (!want) return undefined;
    const { settings, output } = this.#options;
    // With nothing to draft from, the reply is empty, so that the backend does not wait for it.
    const offer = (settings.drafter !== "model" &&
      this.#withNgram((drafting) => makeDraftReply(want, drafting, settings.maxNodes))) || {
      draft: emptyDraft(output.length),
      isWorthSending: !want.bar,
    };
    const guessed = await this.#withSeat((seat) => seat.draft(want, offer.draft));
    const { draft, workMs: modelMs } = guessed ?? { draft: offer.draft, workMs: 0 };
    const workMs = TURN_MS + NODE_MS * offer.draft.tokens.length + modelMs;
    return this.#turn(workMs, modelMs, guessed || offer.isWorthSending ? draft : undefined);
  }

  async readAhead(): Promise<Turn | undefined> {
    const forecast = this.#forecasts.pop();
    if (forecast) {
      const { draft, workMs } = (await this.#withSeat((seat) => seat.draftAfter(forecast))) ?? {};
      return draft && this.#turn(workMs!, workMs!, { ...draft, after: forecast.tokens });
    }
    const workMs = await this.#withSeat((seat) => seat.readAhead());
    return workMs === undefined ? undefined : this.#turn(workMs, workMs, undefined);
  }

  close(): void {
    this.#isClosed = true;
    this.#drafters.contain(() => this.ngram?.close());
    this.#drafters.contain(() => this.#seat?.close());
    this.ngram = this.#seat = this.#want = undefined;
  }

  #turn(workMs: number, modelMs: number, draft: SentDraft | undefined): Turn {
    const send = (): void => {
      if (!draft || this.#isClosed) return;
      try {
        this.#options.send(draft);
      } catch (error) {
        // The draft is not valid, so neither drafter is trusted again. The reply is still owed.
        this.#dropNgram(error);
        this.#dropSeat(error);
        this.#drafters.contain(() => this.#options.send(emptyDraft(this.#options.output.length)));
      }
    };
    return { workMs, modelMs, send };
  }

  async #withSeat<T>(
    use: (seat: DraftModelSlot) => Promise<T> | undefined,
  ): Promise<T | undefined> {
    try {
      return this.#seat && (await use(this.#seat));
    } catch (error) {
      this.#dropSeat(error);
      return undefined;
    }
  }

  /** Drafts only decide the speed, so a drafter that fails or runs out of memory is let go. */
  #withNgram<T>(use: (drafting: Drafting) => T): T | undefined {
    try {
      return this.ngram && use(this.ngram);
    } catch (error) {
      this.#dropNgram(error);
      return undefined;
    }
  }

  #dropNgram(error: unknown): void {
    this.#drop(this.ngram, error);
    this.ngram = undefined;
  }

  #dropSeat(error: unknown): void {
    this.#drop(this.#seat, error);
    this.#seat = undefined;
  }

  #drop(drafter: { close(): void } | undefined, error: unknown): void {
    if (!drafter) return;
    this.#drafters.onDraftError?.(error);
    this.#drafters.contain(() => drafter.close());
  }
}
