/**
 * Turns what a drafter promises into the chance that a node is accepted: the one score that every
 * other decision shares. It learns the chance of a node given its parent, as TurboSpec does, so the
 * estimate does not depend on how deep drafts are.
 *
 * A committed token settles every guess for its position, verified or not. So this goes on learning
 * while no node is being bought.
 */
import { type Draft, findChild, ROOT } from "../protocol/draft.ts";

/** Promises are corrected by an offset to their log-odds, which is interpolated between knots. */
const [LOWEST, HIGHEST, KNOT_GAP] = [-6, 6, 2];
const KNOTS = (HIGHEST - LOWEST) / KNOT_GAP + 1;

/** An offset that takes Newton steps. Its evidence is capped, so that it can still move. */
class Offset {
  value = 0;
  #evidence: number;
  readonly #mostEvidence: number;

  constructor(priorEvidence: number, mostEvidence: number) {
    this.#evidence = priorEvidence;
    this.#mostEvidence = mostEvidence;
  }

  learn(chance: number, isAccepted: boolean, weight: number): void {
    const evidence = this.#evidence + weight * chance * (1 - chance);
    this.#evidence = Math.min(this.#mostEvidence, evidence);
    this.value += (weight * (Number(isAccepted) - chance)) / this.#evidence;
  }
}

/** What one drafter's promises have been worth to one tenant. */
export class CalibrationCurve {
  readonly knots = Array.from({ length: KNOTS }, () => new Offset(4, 30));
}

export interface CalibrationPolicy {
  apply(promised: Draft): Draft;
  /** `tokens` are those that followed the draft's root. */
  learn(promised: Draft, tokens: readonly number[]): void;
}

/** One sequence's view of a record, with an offset of its own that moves much faster. */
export class Calibration implements CalibrationPolicy {
  readonly #knots: Offset[];
  readonly #own = new Offset(1.5, 6);

  constructor(record: CalibrationCurve) {
    this.#knots = record.knots;
  }

  apply(promised: Draft): Draft {
    const { parents } = promised;
    const given = parents.map((_, node) => this.#chance(placeOf(promised, node)));
    // At most one of a node's children is right.
    const totals = new Float64Array(parents.length + 1);
    for (const [node, parent] of parents.entries()) totals[parent + 1]! += given[node]!;
    const chances: number[] = [];
    for (const [node, parent] of parents.entries())
      chances.push(((chances[parent] ?? 1) * given[node]!) / Math.max(1, totals[parent + 1]!));
    return { ...promised, chances };
  }

  learn(promised: Draft, tokens: readonly number[]): void {
    let parent: number | undefined = ROOT;
    for (const token of tokens) {
      for (let node = parent + 1; node < promised.tokens.length; node++) {
        if (promised.parents[node] === parent)
          this.#observe(placeOf(promised, node), promised.tokens[node] === token);
      }
      parent = findChild(promised, parent, token);
      if (parent === undefined) return;
    }
  }

  #chance(logOdds: number): number {
    const [knot, share] = between(logOdds);
    const offset = (1 - share) * this.#knots[knot]!.value + share * this.#knots[knot + 1]!.value;
    return 1 / (1 + Math.exp(-(logOdds + offset + this.#own.value)));
  }

  #observe(logOdds: number, isAccepted: boolean): void {
    const chance = this.#chance(logOdds);
    const [knot, share] = between(logOdds);
    this.#knots[knot]!.learn(chance, isAccepted, 1 - share);
    this.#knots[knot + 1]!.learn(chance, isAccepted, share);
    this.#own.learn(chance, isAccepted, 1);
  }
}

/** The promised log-odds of a node, given its parent. */
function placeOf({ parents, chances }: Draft, node: number): number {
  const given = Math.min(1, chances[node]! / (chances[parents[node]!] ?? 1) || 0);
  return Math.max(LOWEST, Math.min(HIGHEST, Math.log(given / (1 - given))));
}

function between(logOdds: number): [knot: number, share: number] {
  const at = (logOdds - LOWEST) / KNOT_GAP;
  const knot = Math.min(KNOTS - 2, Math.floor(at));
  return [knot, at - knot];
}
