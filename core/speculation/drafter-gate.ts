/**
 * Decides whether a drafter is worth running for one sequence (SPIN). It runs while its recent gains
 * outweigh its cost. Otherwise it runs only now and then, which bounds the time that it wastes and
 * still detects when the text has become easier to draft.
 */

/** What exploration may cost, in tokens per step. A step commits at least one token. */
const EXPLORATION_TOKENS = 0.008;
/** The tenant's average gain counts as this many of a sequence's own turns. */
const PRIOR_TURNS = 12;

/** What a drafter has gained, and in how many turns. Older turns weigh less. */
export class GainHistory {
  tokens = 0;
  turns = 0;
  readonly #decay: number;

  constructor(rememberedTurns = 400) {
    this.#decay = 1 - 1 / rememberedTurns;
  }

  addTurn(): void {
    this.tokens *= this.#decay;
    this.turns = this.turns * this.#decay + 1;
  }
}

/** Limits how often a drafter is tried although it is expected to cost more than it gains. */
export class ExplorationBudget {
  #balance = 0;
  #freeTries: number;

  constructor(freeTries: number) {
    this.#freeTries = freeTries;
  }

  /** Call once a step. Returns whether enough has accrued for one try, and spends it if so. */
  covers(costTokens: number): boolean {
    if (this.#freeTries-- > 0) return true;
    this.#balance += EXPLORATION_TOKENS;
    if (this.#balance < costTokens) return false;
    this.#balance = 0;
    return true;
  }

  add(tokens: number): void {
    this.#balance += Math.max(0, tokens);
  }
}

export interface DrafterGatePolicy {
  /** Call once a step. Returns whether the drafter runs. `earn` then records what the run gained. */
  takeTurn(costTokens: number): boolean;
  earn(tokens: number): void;
}

export class DrafterGate implements DrafterGatePolicy {
  readonly #exploration = new ExplorationBudget(4);
  readonly #own = new GainHistory(24);
  readonly #tenant: GainHistory;

  constructor(tenant: GainHistory) {
    this.#tenant = tenant;
  }

  takeTurn(costTokens: number): boolean {
    const [own, tenant] = [this.#own, this.#tenant];
    const prior = (PRIOR_TURNS * tenant.tokens) / Math.max(1, tenant.turns);
    const expected = (own.tokens + prior) / (own.turns + PRIOR_TURNS);
    if (expected <= costTokens && !this.#exploration.covers(costTokens)) return false;
    own.addTurn();
    tenant.addTurn();
    return true;
  }

  earn(tokens: number): void {
    this.#own.tokens += tokens;
    // Capped, so that one very predictable request does not keep the tenant's others drafting.
    this.#tenant.tokens += Math.min(2, tokens);
  }
}
