/**
 * Decides which of the edge's drafters, or which chain of them, serves a request next: the one with
 * the least predicted time per token (SpecRouter), from what each has been measured to give that
 * request (SPIN). Others are tried now and then, within a time budget that their gains refill.
 */

import { ExplorationBudget } from "../../speculation/drafter-gate.ts";
import { Ewma } from "../../util/statistics.ts";

/** In the last, the model scores and extends what the n-gram drafter proposes. */
export const MODEL_ROUTES = ["model", "both"] as const;
export type ModelRoute = (typeof MODEL_ROUTES)[number];
export type Route = "ngram" | ModelRoute;

export interface RouteTerms {
  stepMs: number;
  roundTripMs: number;
  /** The tokens that the backend's own drafts add to a step, without any wait. */
  ownWorth: number;
  /** How many sequences would be sharing the draft model. */
  sharers: number;
  passMs: number;
  /** The time to prefill what the model has missed, before it can draft again (Nightjar's restart cost). */
  catchUpMs: number;
}

export interface Routing {
  choose(terms: RouteTerms): Route;
  /** `tokens` were accepted of its draft, and `ngramTokens` would have been, both net of their price. */
  observe(route: Route, outcome: { tokens: number; ngramTokens: number; workMs: number }): void;
}

/** What a route adds to the n-gram draft for the same place, and the time that it takes. */
interface Estimate {
  extra: number;
  workMs: number;
}

/** The steps over which a catch-up must pay for itself, and the length of a trial. */
const [HORIZON, TRIAL_STEPS] = [32, 8];
/** A route that would lose even with this many more tokens a step is never tried. */
const MOST_EXTRA = 2;
/** The model must be predicted faster by this factor: choosing it wrongly costs more than missing it. */
const MARGIN = 1.04;
const RATE = 0.06;

/** What a tenant's earlier requests have shown. */
export class RoutePriors {
  readonly budget = new ExplorationBudget(4);
  readonly ngramTokens = new Ewma(0.01);
  readonly extra = { model: new Ewma(0.01), both: new Ewma(0.01) };
  readonly workMs = { model: new Ewma(0.05), both: new Ewma(0.05) };
  trials = 0;
}

export class Router implements Routing {
  readonly #priors: RoutePriors;
  readonly #estimates: Partial<Record<ModelRoute, Estimate>> = {};
  #ngramTokens: number;
  #trial: { route: ModelRoute; steps: number } | undefined;
  #terms: RouteTerms | undefined;

  constructor(priors: RoutePriors) {
    this.#priors = priors;
    this.#ngramTokens = priors.ngramTokens.value;
  }

  choose(terms: RouteTerms): Route {
    this.#terms = terms;
    if (this.#trial && this.#trial.steps-- > 0) return this.#trial.route;
    const predictMs = (route: ModelRoute): number =>
      MARGIN * this.#modelMs(this.#getEstimate(route), terms);
    const fastest = predictMs("model") < predictMs("both") ? "model" : "both";
    const best = predictMs(fastest) < this.#ngramMs(terms) ? fastest : "ngram";
    return this.#startTrial(best, terms) ?? best;
  }

  observe(route: Route, { tokens, ngramTokens, workMs }: Parameters<Routing["observe"]>[1]): void {
    const priors = this.#priors;
    this.#ngramTokens += RATE * (ngramTokens - this.#ngramTokens);
    priors.ngramTokens.add(ngramTokens);
    if (route === "ngram") return;

    const extra = tokens - ngramTokens;
    priors.extra[route].add(extra);
    priors.workMs[route].add(workMs);
    const estimate = this.#getEstimate(route);
    this.#estimates[route] = {
      extra: estimate.extra + RATE * (extra - estimate.extra),
      workMs: estimate.workMs + RATE * (workMs - estimate.workMs),
    };
    const saved = 1 - this.#modelMs(estimate, this.#terms!) / this.#ngramMs(this.#terms!);
    priors.budget.add(saved / 8);
  }

  #startTrial(best: Route, terms: RouteTerms): ModelRoute | undefined {
    const priors = this.#priors;
    const others = MODEL_ROUTES.filter((route) => route !== best).toReversed();
    const route = others[priors.trials % others.length]!;
    const { workMs } = this.#getEstimate(route, terms);
    if (this.#modelMs({ extra: MOST_EXTRA, workMs }, terms) > this.#ngramMs(terms))
      return undefined;
    const costMs = terms.catchUpMs + TRIAL_STEPS * workMs;
    if (!priors.budget.covers(costMs / terms.stepMs)) return undefined;
    priors.trials++;
    this.#trial = { route, steps: TRIAL_STEPS - 1 };
    return route;
  }

  #getEstimate(route: ModelRoute, terms = this.#terms!): Estimate {
    const { extra, workMs } = this.#priors;
    return (
      this.#estimates[route] ?? {
        extra: extra[route].value,
        workMs: workMs[route].value || 2 * terms.passMs,
      }
    );
  }

  /** The backend waits for an n-gram draft only if that beats stepping on with its own. */
  #ngramMs({ stepMs, roundTripMs, ownWorth }: RouteTerms): number {
    const tokens = Math.max(0, this.#ngramTokens);
    return Math.min(
      stepMs / (1 + Math.min(ownWorth, tokens)),
      (stepMs + roundTripMs) / (1 + tokens),
    );
  }

  #modelMs({ extra, workMs }: Estimate, terms: RouteTerms): number {
    const { stepMs, roundTripMs, sharers, catchUpMs } = terms;
    const ms = stepMs + roundTripMs + sharers * (workMs + catchUpMs / HORIZON);
    return ms / Math.max(0.5, 1 + Math.max(0, this.#ngramTokens) + extra);
  }
}
