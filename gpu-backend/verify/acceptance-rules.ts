import { REJECTION_RULE } from "../../core/modes/rejection/sampled-source.ts";
import type { Draft } from "../../core/protocol/draft.ts";
import type { AcceptanceRequest } from "../../core/speculation/draft-source.ts";
import { rejectionRule } from "../../wasm/rejection/rejection-rule.ts";
import { type AcceptanceRule, matchRule } from "../../wasm/verify-tree.ts";

/** The rules that a draft source may ask for. They go by name, as functions cannot cross threads. */
const ACCEPTANCE_RULES = new Map<string, (draft: Draft) => AcceptanceRule>([
  [REJECTION_RULE, rejectionRule],
]);

/** The rule for one walk down a scheduled sequence's tree. */
export function createAcceptanceRule(request: AcceptanceRequest | undefined): AcceptanceRule {
  if (!request) return matchRule;
  const create = ACCEPTANCE_RULES.get(request.rule);
  if (!create) throw new Error(`There is no acceptance rule called "${request.rule}".`);
  return create(request.draft);
}
