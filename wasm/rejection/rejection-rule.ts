/** Rejection sampling: the acceptance rule for drafts whose tokens were sampled. */

import { type Draft, findChild, type Proposal, ROOT } from "../../core/protocol/draft.ts";
import { softmax } from "../../core/util/statistics.ts";
import { type Draw, type Sampler, STREAMS } from "../sampler.ts";
import type { AcceptanceRule } from "../verify-tree.ts";

/**
 * The rule for one sampled draft. The tree being verified may be only the first nodes of `draft`,
 * but all of a node's children in `draft` are tried, which needs no more logits.
 */
export function rejectionRule(draft: Draft): AcceptanceRule {
  let node: number | undefined = ROOT;
  return (sampler, draw, position) => {
    if (node === undefined) return sampler.sample(draw, position);
    const proposal = draft.proposals?.[node + 1];
    const children = draft.tokens.filter((_, child) => draft.parents[child] === node);
    const token = proposal?.length
      ? rejectionSample(sampler, draw, position, children, proposal)
      : sampler.sample(draw, position);
    if (token !== undefined) node = findChild(draft, node, token);
    return token;
  };
}

/**
 * The token at one position, by Leviathan's rule and its multi-draft form. `drafted` were drawn from
 * `proposal` in this order, without replacement. Each rejection takes the proposal out of the
 * residual distribution, and if all are rejected, the token is drawn from what remains.
 */
export function rejectionSample(
  sampler: Sampler,
  draw: Draw,
  position: number,
  drafted: number[],
  proposal: Proposal,
): number | undefined {
  const residual = sampler.startResidual(draw);
  if (!residual) return undefined;
  const stream = { ...draw, choice: draw.choice + STREAMS.rejection };
  const uniform = (i: number): number => Math.exp(-Math.exp(-sampler.noise(stream, position, i)));
  let remaining = proposal;
  for (const [i, candidate] of drafted.entries()) {
    const weights = scaleProposal(remaining, residual.residualTotal());
    if (!weights.has(candidate)) break;
    if (uniform(1 + i) * weights.get(candidate)! < residual.computeResidual(candidate))
      return candidate;
    for (const [token, weight] of weights) residual.reduceResidual(token, weight);
    remaining = remaining.filter(([token]) => token !== candidate);
  }
  // Rounding may leave no residual, where the proposal was the target's own distribution.
  const token = residual.drawResidual(uniform(0));
  return token < 0 ? sampler.sample(draw, position) : token;
}

/** A proposal's weights, made to sum to `total`. */
function scaleProposal(proposal: Proposal, total: number): Map<number, number> {
  const shares = softmax(proposal.map(([, logWeight]) => logWeight));
  return new Map(proposal.map(([token], i) => [token, total * shares[i]!]));
}
