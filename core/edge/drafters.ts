/** What all the sequences of a Dispatcher, or of a device, share in drafting. */
import { RoutePriors, Router, type Routing } from "../control/router.ts";
import type { Drafting, DraftSubject } from "../draft.ts";
import { Acceptance } from "../guessing/acceptance.ts";
import type { Guesser } from "../guessing/guesser.ts";
import type { Plan } from "../guessing/model-drafting.ts";
import { DrawRates } from "../guessing/sampled-drafting.ts";
import { Recent } from "../recent.ts";
import type { Job } from "./answer.ts";

/** Where a Dispatcher's drafts come from, and where finished answers go. */
export interface Library<D extends Drafting = Drafting> {
  /** May return nothing, if memory is short. The answer then goes without edge drafts. */
  open(job: Job, subject: DraftSubject): D | undefined;
  learn(job: Job, output: readonly number[], drafting: D | undefined): void;
  /** The draft model for this job's target, once there is one. */
  guesserFor?(job: Job): Guesser | undefined;
  /** A drafter has failed, and the answer goes on without it. */
  onGuessError?(error: unknown): void;
}

/** As in `control/parts.ts`, the simulator swaps these to measure their effect. */
export const EDGE_PARTS = {
  router: (priors: RoutePriors): Routing => new Router(priors),
  plan: (plan: Plan): Plan => plan,
  readsAhead: true,
};

const REMEMBERED_TENANTS = 256;

export class Drafters {
  readonly parts: typeof EDGE_PARTS;
  readonly onGuessError: Library["onGuessError"];
  /** What has been learnt of a tenant's text is for that tenant alone. */
  readonly priors = new Recent(REMEMBERED_TENANTS, () => ({
    routes: new RoutePriors(),
    acceptance: new Acceptance(),
    drawRates: new DrawRates(),
  }));
  /** The sequences whose last draft came from a model. */
  readonly crowd = new Set<object>();

  constructor(onGuessError: Library["onGuessError"], parts = EDGE_PARTS) {
    this.onGuessError = onGuessError;
    this.parts = parts;
  }

  /** Drafts decide only the speed, so a fault in making them is reported and goes no further. */
  contain<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      this.onGuessError?.(error);
      return undefined;
    }
  }
}
