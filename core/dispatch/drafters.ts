/** What all the sequences of a Dispatcher, or of a device, share in drafting. */

import { Acceptance } from "../modes/draft-model/acceptance-predictor.ts";
import type { DraftModel } from "../modes/draft-model/draft-model.ts";
import type { Plan } from "../modes/draft-model/model-drafting.ts";
import { RoutePriors, Router, type Routing } from "../modes/draft-model/router.ts";
import { DrawRates } from "../modes/rejection/sampled-drafting.ts";
import type { Drafting, DraftSubject } from "../protocol/draft.ts";
import { LruMap } from "../util/lru-map.ts";
import type { Job } from "./answer.ts";

/** Where a Dispatcher's drafts come from, and where finished answers go. */
export interface DraftSources<D extends Drafting = Drafting> {
  /** May return nothing, if memory is short. The answer then goes without edge drafts. */
  open(job: Job, subject: DraftSubject): D | undefined;
  learn(job: Job, output: readonly number[], drafting: D | undefined): void;
  /** The draft model for this job's target, once there is one. */
  draftModelFor?(job: Job): DraftModel | undefined;
  /** A drafter has failed, and the answer goes on without it. */
  onDraftError?(error: unknown): void;
}

/** As in `control/parts.ts`, the simulator swaps these to measure their effect. */
export const EDGE_POLICIES = {
  router: (priors: RoutePriors): Routing => new Router(priors),
  plan: (plan: Plan): Plan => plan,
  readsAhead: true,
};

const REMEMBERED_TENANTS = 256;

export class Drafters {
  readonly parts: typeof EDGE_POLICIES;
  readonly onDraftError: DraftSources["onDraftError"];
  /** What has been learnt of a tenant's text is for that tenant alone. */
  readonly priors = new LruMap(REMEMBERED_TENANTS, () => ({
    routes: new RoutePriors(),
    acceptance: new Acceptance(),
    drawRates: new DrawRates(),
  }));
  /** The sequences whose last draft came from a model. */
  readonly crowd = new Set<object>();

  constructor(onDraftError: DraftSources["onDraftError"], parts = EDGE_POLICIES) {
    this.onDraftError = onDraftError;
    this.parts = parts;
  }

  /** Drafts decide only the speed, so a fault in making them is reported and goes no further. */
  contain<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      this.onDraftError?.(error);
      return undefined;
    }
  }
}
