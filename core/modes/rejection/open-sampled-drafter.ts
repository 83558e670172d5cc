/** Joins rejection sampling to the edge's draft model. */

import { LruMap } from "../../util/lru-map.ts";
import type { OpenModelDrafter } from "../draft-model/draft-model-refiners.ts";
import { DrawRates, SampledDrafting } from "./sampled-drafting.ts";

const REMEMBERED_TENANTS = 256;

/** Gives sampled drafts to the sequences that ask for them, and leaves the others to `standard`. */
export function withSampledDrafts(standard: OpenModelDrafter): OpenModelDrafter {
  const ratesByTenant = new LruMap(REMEMBERED_TENANTS, () => new DrawRates());
  return (model, sequence, start) => {
    if (!sequence.settings.isSampled) return standard(model, sequence, start);
    const cache = model.open(sequence.subject, true);
    return cache && new SampledDrafting(model, cache, start, ratesByTenant.of(sequence.tenant));
  };
}
