/** One sequence's use of a draft model: whether to use it, how deep to draft, and what that gained. */

import type {
  DraftedSequence,
  DraftRefiner,
  DraftWork,
  Untagged,
} from "../../dispatch/extensions.ts";
import { acceptedPath, type Draft, type Forecast, firstNodes, ROOT } from "../../protocol/draft.ts";
import type { DownFrame, Want } from "../../protocol/frames.ts";
import { namesModel } from "../../protocol/generation.ts";
import { LengthRule, passesInStep } from "../../speculation/starting-depth.ts";
import { Ewma } from "../../util/statistics.ts";
import type { DraftModel } from "./draft-model.ts";
import { freshTokens } from "./lookahead.ts";
import type { DraftPlan, ModelDrafter, Start } from "./model-drafting.ts";
import type { Route, Routing } from "./router.ts";

export interface SlotOptions {
  model: DraftModel;
  router: Routing;
  /** The slots whose last draft came from the model, and which therefore share its time. */
  activeSlots: Set<DraftModelSlot>;
  openDrafter(start: Start): ModelDrafter | undefined;
  adjustPlan(plan: DraftPlan): DraftPlan;
  draftsAhead: boolean;
}

/**
 * The draft that was sent and the n-gram draft for the same position, each cut to the nodes that
 * pay. They are kept until the answer shows how many tokens of each were right.
 */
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

export class DraftModelSlot implements DraftRefiner {
  readonly #sequence: DraftedSequence;
  readonly #options: SlotOptions;
  readonly #backendGain = new Ewma(0.1);
  readonly #workMs = new Ewma(0.15);
  #drafter: ModelDrafter | undefined;
  #lengthRule: LengthRule | undefined;
  /** Set only while the model is making the drafts. */
  #plan: DraftPlan | undefined;
  #comparisons: PendingComparison[] = [];
  /** A staged backend's forecasts of the step that is running, with the most confident last. */
  #forecasts: Forecast[] = [];
  #idleTurns = 0;
  #isClosed = false;

  constructor(sequence: DraftedSequence, options: SlotOptions) {
    this.#sequence = sequence;
    this.#options = options;
  }

  commit(tokens: readonly number[]): void {
    this.#forecasts = [];
    this.#drafter?.commit(tokens);
    this.#comparisons = this.#comparisons.filter((comparison) => !this.#settle(comparison));
  }

  async refine(want: Want, ngram: Draft): Promise<DraftWork | undefined> {
    const { activeSlots } = this.#options;
    const { settings } = this.#sequence;
    const sharers = activeSlots.size + Number(!activeSlots.has(this));
    const roundTripMs = Math.max(0, want.lagMs - this.#workMs.value);
    const route = namesModel(settings)
      ? settings.drafter!
      : this.#chooseRoute(want, roundTripMs, sharers);
    const drafter = route === "ngram" ? this.#skipTurn() : this.#activate();
    const catchUpMs = this.#catchUpMs();
    this.#plan = drafter && this.#makePlan(want, roundTripMs, sharers);
    const refined = await drafter?.draft({
      ...this.#plan!,
      ngram: route === "both" ? ngram : undefined,
    });

    const { price } = want;
    const paying = (draft: Draft): Draft =>
      firstNodes(draft, draft.chances.filter((chance) => chance > price).length);
    this.#workMs.add(refined?.workMs ?? 0);
    this.#comparisons.push({
      route: refined ? route : "ngram",
      price,
      ngram: paying(ngram),
      draft: paying(refined?.draft ?? ngram),
      workMs: refined ? Math.max(0, refined.workMs - catchUpMs) : 0,
    });
    return refined;
  }

  receive(frame: Untagged<DownFrame>): boolean {
    if (frame.type !== "forecast") return false;
    if (frame.at === this.#sequence.output.length)
      this.#forecasts = [...this.#forecasts, frame].sort((a, b) => a.score - b.score);
    return true;
  }

  /** Drafts from the end of the best forecast. With none left, it runs the likeliest next nodes. */
  async workAhead(): Promise<DraftWork | undefined> {
    const forecast = this.#forecasts.pop();
    if (!this.#plan) return undefined;
    if (forecast) {
      const work = await this.#drafter?.draftAfter?.(forecast, this.#plan);
      return work && { draft: { ...work.draft, after: forecast.tokens }, workMs: work.workMs };
    }
    const workMs = this.#options.draftsAhead ? await this.#drafter?.draftAhead?.() : undefined;
    return workMs === undefined ? undefined : { workMs };
  }

  close(): void {
    this.#isClosed = true;
    this.#releaseCache();
  }

  #chooseRoute({ stepMs, ownWorth }: Want, roundTripMs: number, sharers: number): Route {
    const { router, model } = this.#options;
    this.#backendGain.add(ownWorth);
    return router.choose({
      stepMs,
      roundTripMs,
      sharers,
      passMs: model.passMs(1, 1),
      catchUpMs: this.#catchUpMs(),
      ownWorth: this.#backendGain.value,
    });
  }

  /** With `min_nodes`, the model drafts deep whatever that costs. */
  #makePlan(want: Want, roundTripMs: number, sharers: number): DraftPlan {
    const { nodes, minChance, price, depth, stepMs, limitMs = UNLIMITED } = want;
    const { settings } = this.#sequence;
    const { model, adjustPlan } = this.#options;
    const fitting = passesInStep(stepMs, roundTripMs, sharers * model.passMs(1, 1));
    this.#lengthRule ??= new LengthRule(2, Math.min(MAX_PASSES, Math.max(2, fitting)));
    const isDeep = settings.minNodes > 0;
    return adjustPlan({
      nodes,
      minChance,
      price,
      passes: isDeep ? MAX_PASSES : Math.min(MAX_PASSES, depth, this.#lengthRule.length),
      roundMs: isDeep ? UNLIMITED : (stepMs + roundTripMs) / sharers,
      limitMs: namesModel(settings) ? UNLIMITED : limitMs - stepMs - roundTripMs,
    });
  }

  /** The extra time that the next pass takes to prefill the tokens that the model has not seen. */
  #catchUpMs(): number {
    const { model } = this.#options;
    const { subject, output } = this.#sequence;
    const fresh = Math.min(subject.prompt.length + output.length, freshTokens(model.window));
    return model.passMs(Math.max(1, this.#drafter?.behind ?? fresh), 1) - model.passMs(1, 1);
  }

  #activate(): ModelDrafter | undefined {
    const { subject, output } = this.#sequence;
    const { openDrafter, activeSlots } = this.#options;
    if (!this.#isClosed)
      this.#drafter ??= openDrafter({ text: subject.prompt.concat(output), at: output.length });
    if (this.#drafter) activeSlots.add(this);
    this.#idleTurns = 0;
    return this.#drafter;
  }

  #skipTurn(): undefined {
    this.#options.activeSlots.delete(this);
    if (++this.#idleTurns >= IDLE_TURNS) this.#releaseCache();
  }

  #releaseCache(): void {
    this.#options.activeSlots.delete(this);
    this.#drafter?.close();
    this.#drafter = undefined;
  }

  /** Records what a comparison showed. Returns false while the answer is still on a path of either draft. */
  #settle({ route, draft, ngram, price, workMs }: PendingComparison): boolean {
    const { output, settings } = this.#sequence;
    const [path, ngramPath] = [acceptedPath(draft, output), acceptedPath(ngram, output)];
    if (draft.at + Math.max(path.length, ngramPath.length) >= output.length) return false;
    const tokens = path.length - price * draft.tokens.length;
    const ngramTokens = ngramPath.length - price * ngram.tokens.length;
    if (!namesModel(settings)) this.#options.router.observe(route, { tokens, ngramTokens, workMs });
    const isWhole = !draft.parents.includes(path.at(-1) ?? ROOT);
    if (route !== "ngram") this.#lengthRule?.update(path.length, path.length + Number(!isWhole));
    return true;
  }
}
