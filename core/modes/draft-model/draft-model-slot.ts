/** One sequence's use of a draft model: whether to, how deep, and how well it went. */

import type { Drafters } from "../../dispatch/drafters.ts";
import {
  acceptedPath,
  type Draft,
  type DraftSubject,
  type Forecast,
  firstNodes,
  ROOT,
} from "../../protocol/draft.ts";
import type { Want } from "../../protocol/frames.ts";
import { type Generation, namesModel } from "../../protocol/generation.ts";
import { LengthRule, passesInStep } from "../../speculation/starting-depth.ts";
import { Ewma } from "../../util/statistics.ts";
import { SampledDrafting } from "../rejection/sampled-drafting.ts";
import type { DraftModel } from "./draft-model.ts";
import { freshTokens } from "./lookahead.ts";
import { type ModelDraft, type ModelDrafter, ModelDrafting, type Plan } from "./model-drafting.ts";
import type { Route, Routing } from "./router.ts";

export interface SlotOptions {
  tenant: string;
  settings: Generation["speculation"];
  subject: DraftSubject;
  /** The answer so far, which grows. */
  output: readonly number[];
}

/** Two drafts for one place, cut to the nodes that pay, until the answer shows what they were worth. */
interface PendingComparison {
  route: Route;
  draft: Draft;
  ngram: Draft;
  price: number;
  workMs: number;
}

/** A cache that has gone unused for this many turns makes room for another sequence's. */
const IDLE_TURNS = 24;
const MAX_PASSES = 12;
const UNLIMITED = Number.POSITIVE_INFINITY;

export class DraftModelSlot {
  readonly #drafters: Drafters;
  readonly #guesser: DraftModel;
  readonly #sequence: SlotOptions;
  readonly #router: Routing;
  readonly #ownWorth = new Ewma(0.1);
  readonly #workMs = new Ewma(0.15);
  #drafting: ModelDrafter | undefined;
  #lengthRule: LengthRule | undefined;
  #plan: Plan | undefined;
  #wagers: PendingComparison[] = [];
  #idleTurns = 0;
  #isClosed = false;

  constructor(drafters: Drafters, guesser: DraftModel, sequence: SlotOptions) {
    this.#drafters = drafters;
    this.#guesser = guesser;
    this.#sequence = sequence;
    this.#router = drafters.parts.router(drafters.priors.of(sequence.tenant).routes);
  }

  /** `output` already holds the tokens. */
  commit(tokens: readonly number[]): void {
    this.#drafting?.commit(tokens);
    this.#wagers = this.#wagers.filter((wager) => !this.#settle(wager));
  }

  /** Returns nothing if the n-gram draft should go as it is. */
  async draft(want: Want, ngram: Draft): Promise<ModelDraft | undefined> {
    const { crowd } = this.#drafters;
    const { settings } = this.#sequence;
    const sharers = crowd.size + Number(!crowd.has(this));
    const roundTripMs = Math.max(0, want.lagMs - this.#workMs.value);
    const route = namesModel(settings)
      ? settings.drafter!
      : this.#choose(want, roundTripMs, sharers);
    const drafting = route === "ngram" ? this.#rest() : this.#sit();
    const catchUpMs = this.#catchUpMs();
    this.#plan = drafting && this.#planFor(want, roundTripMs, sharers);
    const guessed = await drafting?.draft({
      ...this.#plan!,
      ngram: route === "both" ? ngram : undefined,
    });

    const { price } = want;
    const paying = (draft: Draft): Draft =>
      firstNodes(draft, draft.chances.filter((chance) => chance > price).length);
    this.#workMs.add(guessed?.workMs ?? 0);
    this.#wagers.push({
      ...{ route: guessed ? route : "ngram", price, ngram: paying(ngram) },
      draft: paying(guessed?.draft ?? ngram),
      workMs: guessed ? Math.max(0, guessed.workMs - catchUpMs) : 0,
    });
    return guessed;
  }

  /** These two use spare time, and only while the model is making the drafts. */
  draftAfter(forecast: Forecast): Promise<ModelDraft | undefined> | undefined {
    return this.#plan && this.#drafting?.draftAfter?.(forecast, this.#plan);
  }

  readAhead(): Promise<number | undefined> | undefined {
    return this.#plan && this.#drafters.parts.readsAhead
      ? this.#drafting?.readAhead?.()
      : undefined;
  }

  close(): void {
    this.#isClosed = true;
    this.#leave();
  }

  #choose({ stepMs, ownWorth }: Want, roundTripMs: number, crowd: number): Route {
    this.#ownWorth.add(ownWorth);
    const [passMs, catchUpMs] = [this.#guesser.passMs(1, 1), this.#catchUpMs()];
    const terms = { stepMs, roundTripMs, crowd, passMs, catchUpMs };
    return this.#router.choose({ ...terms, ownWorth: this.#ownWorth.value });
  }

  /** With `min_nodes`, the model drafts deep whatever that costs. */
  #planFor(want: Want, roundTripMs: number, sharers: number): Plan {
    const { nodes, minChance, price, depth, stepMs, limitMs = UNLIMITED } = want;
    const { settings } = this.#sequence;
    const fitting = passesInStep(stepMs, roundTripMs, sharers * this.#guesser.passMs(1, 1));
    this.#lengthRule ??= new LengthRule(2, Math.min(MAX_PASSES, Math.max(2, fitting)));
    const isDeep = settings.minNodes > 0;
    return this.#drafters.parts.plan({
      ...{ nodes, minChance, price },
      passes: isDeep ? MAX_PASSES : Math.min(MAX_PASSES, depth, this.#lengthRule.length),
      roundMs: isDeep ? UNLIMITED : (stepMs + roundTripMs) / sharers,
      limitMs: namesModel(settings) ? UNLIMITED : limitMs - stepMs - roundTripMs,
    });
  }

  #catchUpMs(): number {
    const guesser = this.#guesser;
    const { subject, output } = this.#sequence;
    const fresh = Math.min(subject.prompt.length + output.length, freshTokens(guesser.window));
    return guesser.passMs(Math.max(1, this.#drafting?.behind ?? fresh), 1) - guesser.passMs(1, 1);
  }

  #sit(): ModelDrafter | undefined {
    if (!this.#isClosed) this.#drafting ??= this.#open();
    if (this.#drafting) this.#drafters.crowd.add(this);
    this.#idleTurns = 0;
    return this.#drafting;
  }

  #open(): ModelDrafter | undefined {
    const { tenant, settings, subject, output } = this.#sequence;
    const guessing = this.#guesser.open(subject, settings.isSampled);
    if (!guessing) return undefined;
    const start = { text: subject.prompt.concat(output), at: output.length };
    const { acceptance, drawRates } = this.#drafters.priors.of(tenant);
    return settings.isSampled
      ? new SampledDrafting(this.#guesser, guessing, start, drawRates)
      : new ModelDrafting(this.#guesser, guessing, start, acceptance);
  }

  #rest(): undefined {
    this.#drafters.crowd.delete(this);
    if (++this.#idleTurns >= IDLE_TURNS) this.#leave();
  }

  #leave(): void {
    this.#drafters.crowd.delete(this);
    this.#drafting?.close();
    this.#drafting = undefined;
  }

  /** False while the answer is still on a path of either draft. */
  #settle({ route, draft, ngram, price, workMs }: PendingComparison): boolean {
    const { output, settings } = this.#sequence;
    const [path, ngramPath] = [acceptedPath(draft, output), acceptedPath(ngram, output)];
    if (draft.at + Math.max(path.length, ngramPath.length) >= output.length) return false;
    const tokens = path.length - price * draft.tokens.length;
    const ngramTokens = ngramPath.length - price * ngram.tokens.length;
    if (!namesModel(settings)) this.#router.observe(route, { tokens, ngramTokens, workMs });
    const isWhole = !draft.parents.includes(path.at(-1) ?? ROOT);
    if (route !== "ngram") this.#lengthRule?.update(path.length, path.length + Number(!isWhole));
    return true;
  }
}
