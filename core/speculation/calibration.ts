/**
 * Corrects a drafter's own estimates into acceptance probabilities, which every other policy uses.
 * It learns the probability of a node given its parent, as TurboSpec does, so the estimate does not
 * depend on how deep drafts are.
 *
 * A committed token shows which draft tokens for its position were right, whether or not they were
 * verified. So learning goes on even while no draft is being verified.
 */
import { type Draft, findChild, ROOT } from "../protocol/draft.ts";

/** Estimates are corrected by an offset to their log-odds, which is interpolated between knots. */
const [LOWEST, HIGHEST, KNOT_GAP] = [-6, 6, 2];
const KNOTS = (HIGHEST - LOWEST) / KNOT_GAP + 1;

/** An offset that takes Newton steps. Its evidence is capped, so that it can still move. */
class Offset {
  value = 0;
  #evidence: number;
  readonly #maxEvidence: number;

  constructor(priorEvidence: number, maxEvidence: number) {
    this.#evidence = priorEvidence;
    this.#maxEvidence = maxEvidence;
  }

  learn(acceptProb: number, isAccepted: boolean, weight: number): void {
    const evidence = this.#evidence + weight * acceptProb * (1 - acceptProb);
    this.#evidence = Math.min(this.#maxEvidence, evidence);
    this.value += (weight * (Number(isAccepted) - acceptProb)) / this.#evidence;
  }
}

/** The corrections for one drafter and one tenant, as an offset at each knot. */
export class CalibrationCurve {
  readonly knots = Array.from({ length: KNOTS }, () => new Offset(4, 30));
}

export interface CalibrationPolicy {
  apply(uncalibrated: Draft): Draft;
  /** `tokens` are those that followed the draft's root. */
  learn(uncalibrated: Draft, tokens: readonly number[]): void;
}

/** One sequence's calibration: the tenant's curve, plus an offset of its own that adapts much faster. */
export class Calibration implements CalibrationPolicy {
  readonly #knots: Offset[];
  readonly #own = new Offset(1.5, 6);

  constructor(curve: CalibrationCurve) {
    this.#knots = curve.knots;
  }

  apply(uncalibrated: Draft): Draft {
    const { parents } = uncalibrated;
    const given = parents.map((_, node) =>
      this.#acceptProb(conditionalLogOdds(uncalibrated, node)),
    );
    // At most one of a node's children is right.
    const totals = new Float64Array(parents.length + 1);
    for (const [node, parent] of parents.entries()) totals[parent + 1]! += given[node]!;
    const chances: number[] = [];
    for (const [node, parent] of parents.entries())
      chances.push(((chances[parent] ?? 1) * given[node]!) / Math.max(1, totals[parent + 1]!));
    return { ...uncalibrated, chances };
  }

  learn(uncalibrated: Draft, tokens: readonly number[]): void {
    let parent: number | undefined = ROOT;
    for (const token of tokens) {
      for (let node = parent + 1; node < uncalibrated.tokens.length; node++) {
        if (uncalibrated.parents[node] === parent)
          this.#observe(
            conditionalLogOdds(uncalibrated, node),
            uncalibrated.tokens[node] === token,
          );
      }
      parent = findChild(uncalibrated, parent, token);
      if (parent === undefined) return;
    }
  }

  #acceptProb(logOdds: number): number {
    const [knot, share] = findKnot(logOdds);
    const offset = (1 - share) * this.#knots[knot]!.value + share * this.#knots[knot + 1]!.value;
    return 1 / (1 + Math.exp(-(logOdds + offset + this.#own.value)));
  }

  #observe(logOdds: number, isAccepted: boolean): void {
    const acceptProb = this.#acceptProb(logOdds);
    const [knot, share] = findKnot(logOdds);
    this.#knots[knot]!.learn(acceptProb, isAccepted, 1 - share);
    this.#knots[knot + 1]!.learn(acceptProb, isAccepted, share);
    this.#own.learn(acceptProb, isAccepted, 1);
  }
}

/** The drafter's log-odds of a node, given its parent. */
function conditionalLogOdds({ parents, chances }: Draft, node: number): number {
  const given = Math.min(1, chances[node]! / (chances[parents[node]!] ?? 1) || 0);
  return Math.max(LOWEST, Math.min(HIGHEST, Math.log(given / (1 - given))));
}

function findKnot(logOdds: number): [knot: number, share: number] {
  const at = (logOdds - LOWEST) / KNOT_GAP;
  const knot = Math.min(KNOTS - 2, Math.floor(at));
  return [knot, at - knot];
}
