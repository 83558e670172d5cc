/** What drafting asks of a draft model. `wasm/` provides one, and the simulator another. */
import type { DraftSubject, Proposal } from "../../protocol/draft.ts";

/** One token in a draft model's cache. It attends to itself and its ancestors. */
export interface Cell {
  readonly token: number;
  readonly parent: Cell | undefined;
  /** Its place in the model's window, and the place in the answer of the token that follows it. */
  readonly position: number;
  readonly at: number;
}

/** What the model expects after a cell. */
export interface DraftTopK {
  /** Its best guesses, ranked with the sampler's noise. */
  tokens: number[];
  /** How sure it is of each, with that noise. They sum to less than one. */
  shares: number[];
  /** Of its likeliest logits, without noise. */
  entropy: number;
  spread: number;
  /** For a sampled draft: `tokens` are then draws from this, without replacement. */
  proposal?: Proposal;
}

/** One sequence's cache. */
export interface DraftModelCache {
  /** One pass. Parents come first, or have been read. Outlooks are for the last `wanted` cells. */
  read(cells: readonly Cell[], wanted: number): Promise<DraftTopK[]>;
  forget(cell: Cell): void;
  close(): void;
}

export interface DraftModel {
  /** The most cells that one sequence may hold. */
  readonly window: number;
  passMs(cells: number, wanted: number): number;
  /** Returns nothing while there is no room for another sequence. */
  open(subject: DraftSubject, isSampled?: boolean): DraftModelCache | undefined;
}
