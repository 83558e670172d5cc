/** Puts a draft model behind the Dispatcher's `DraftRefiners` seam, and holds what its sequences share. */

import type { DraftedSequence, DraftRefiner, DraftRefiners } from "../../dispatch/extensions.ts";
import { LruMap } from "../../util/lru-map.ts";
import { AcceptancePredictor } from "./acceptance-predictor.ts";
import type { DraftModel } from "./draft-model.ts";
import { DraftModelSlot } from "./draft-model-slot.ts";
import { type DraftPlan, type ModelDrafter, ModelDrafting, type Start } from "./model-drafting.ts";
import { RoutePriors, Router, type Routing } from "./router.ts";

/** The simulator replaces these one at a time, to measure their effect. */
export const DRAFT_MODEL_POLICIES = {
  router: (priors: RoutePriors): Routing => new Router(priors),
  plan: (plan: DraftPlan): DraftPlan => plan,
  draftsAhead: true,
};

/** Returns a sequence's drafter, or nothing while the model has no room for another sequence. */
export type OpenModelDrafter = (
  model: DraftModel,
  sequence: DraftedSequence,
  start: Start,
) => ModelDrafter | undefined;

export interface DraftModelOptions {
  /** Returns the draft model for a target model, once it is loaded. */
  find(target: string): DraftModel | undefined;
  /** Lets another way of drafting take some sequences, and leave the rest to `standard`. */
  wrapOpen?(standard: OpenModelDrafter): OpenModelDrafter;
  policies?: Partial<typeof DRAFT_MODEL_POLICIES>;
}

const REMEMBERED_TENANTS = 256;

export class DraftModelRefiners implements DraftRefiners {
  readonly #find: DraftModelOptions["find"];
  readonly #policies: typeof DRAFT_MODEL_POLICIES;
  readonly #openDrafter: OpenModelDrafter;
  /** What is learnt from a tenant's text is used for that tenant alone. */
  readonly #priors = new LruMap(REMEMBERED_TENANTS, () => ({
    routes: new RoutePriors(),
    acceptance: new AcceptancePredictor(),
  }));
  readonly #activeSlots = new Set<DraftModelSlot>();

  constructor({ find, wrapOpen, policies }: DraftModelOptions) {
    const standard: OpenModelDrafter = (model, { tenant, subject }, start) => {
      const cache = model.open(subject);
      return cache && new ModelDrafting(model, cache, start, this.#priors.of(tenant).acceptance);
    };
    this.#find = find;
    this.#policies = { ...DRAFT_MODEL_POLICIES, ...policies };
    this.#openDrafter = wrapOpen?.(standard) ?? standard;
  }

  isAvailable(target: string): boolean {
    return this.#find(target) !== undefined;
  }

  open(sequence: DraftedSequence): DraftRefiner | undefined {
    const model = this.#find(sequence.model);
    if (!model || sequence.settings.drafter === "ngram") return undefined;
    const { router, plan, draftsAhead } = this.#policies;
    return new DraftModelSlot(sequence, {
      model,
      router: router(this.#priors.of(sequence.tenant).routes),
      activeSlots: this.#activeSlots,
      openDrafter: (start) => this.#openDrafter(model, sequence, start),
      adjustPlan: plan,
      draftsAhead,
    });
  }
}
