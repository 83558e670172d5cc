/**
 * Decides whether a drafter is worth running for one sequence (SPIN). It runs while its recent gains
 * outweigh its cost. Otherwise it lives on a small stipend, which bounds what it can waste, and lets
 * it show when the text has changed.
 */

/** In tokens for each step, of which a sequence commits at least one. */
const STIPEND = 0.008;
/** What is usual for the tenant counts as this many of a sequence's own turns. */
const PRIOR_TURNS = 12;

/** What a drafter has gained, and in how many turns. Older turns fade. */
export class GainHistory {
  tokens = 0;
  turns = 0;
  readonly #fading: number;

  constructor(rememberedTurns = 400) {
    this.#fading = 1 - 1 / rememberedTurns;
  }

  addTurn(): void {
    this.tokens *= this.#fading;
    this.turns = this.turns * this.#fading + 1;
  }
}

/** Savings for trying what does not seem to pay. */
export class ExplorationBudget {
  #balance = 0;
  #freeTries: number;

  constructor(freeTries: number) {
    this.#freeTries = freeTries;
  }

  /** Called once a step. */
  covers(costTokens: number): boolean {
    if (this.#freeTries-- > 0) return true;
    this.#balance += STIPEND;
    if (this.#balance < costTokens) return false;
    this.#balance = 0;
    return true;
  }

  add(tokens: number): void {
    this.#balance += Math.max(0, tokens);
  }
}

export interface DrafterGatePolicy {
  /** Called once a step. A turn gains nothing until `earn` says otherwise. */
  takeTurn(costTokens: number): boolean;
  earn(tokens: number): void;
}

export class DrafterGate implements DrafterGatePolicy {
  readonly #stipend = new ExplorationBudget(4);
  readonly #own = new GainHistory(24);
  readonly #usual: GainHistory;

  constructor(usual: GainHistory) {
    this.#usual = usual;
  }

  takeTurn(costTokens: number): boolean {
    const [own, usual] = [this.#own, this.#usual];
    const prior = (PRIOR_TURNS * usual.tokens) / Math.max(1, usual.turns);
    const expected = (own.tokens + prior) / (own.turns + PRIOR_TURNS);
    if (expected <= costTokens && !this.#stipend.covers(costTokens)) return false;
    own.addTurn();
    usual.addTurn();
    return true;
  }

  earn(tokens: number): void {
    this.#own.tokens += tokens;
    // One request that copies a page must not keep every other drafting.
    this.#usual.tokens += Math.min(2, tokens);
  }
}
