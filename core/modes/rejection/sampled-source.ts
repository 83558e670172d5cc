import type {
  AcceptanceRequest,
  OpenDraftSource,
  ProposedDraft,
} from "../../speculation/draft-source.ts";
import { EdgeSource } from "../../speculation/edge-source.ts";

/** The name under which the engine's thread finds the rule. */
export const REJECTION_RULE = "rejection";

/** Takes the place of the edge's source, for a request that asks for rejection sampling. */
export const sampledSource: OpenDraftSource = (context) =>
  context.edgeDrafts && context.settings.isSampled ? new SampledSource(context) : undefined;

/**
 * Edge drafts whose tokens were sampled, and which carry the distributions that they were drawn
 * from. A draft without those, such as what is left of a late one, is an ordinary edge draft.
 */
class SampledSource extends EdgeSource {
  get acceptance(): AcceptanceRequest | undefined {
    const draft = this.drafts.current();
    return draft.proposals && { rule: REJECTION_RULE, draft };
  }

  /**
   * Rejection sampling is exact only if the choice of nodes to verify does not depend on their
   * tokens. A sampled draft's probabilities were fixed before its tokens were drawn, so it is
   * neither calibrated nor merged with other drafts.
   */
  override propose(): ProposedDraft | undefined {
    const draft = this.acceptance?.draft;
    return draft ? { source: "edge", draft, isExclusive: true } : super.propose();
  }
}
