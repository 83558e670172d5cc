/** The interface of a draft model. `wasm/` provides one, and the simulator another. */
import type { DraftSubject, Proposal } from "../../protocol/draft.ts";

/** One token in a draft model's cache. It attends to itself and its ancestors. */
export interface Cell {
  readonly token: number;
  readonly parent: Cell | undefined;
  /** Its position in the model's window, and the position in the answer of the token after it. */
  readonly position: number;
  readonly at: number;
}

/** What the model expects after a cell. */
export interface DraftTopK {
  /** Its likeliest tokens, ranked with the sampler's noise. */
  tokens: number[];
  /** The probability of each, with that noise. They sum to less than one. */
  shares: number[];
  /** Of its likeliest logits, without noise. */
  entropy: number;
  spread: number;
  /** For a sampled draft: `tokens` are then draws from this, without replacement. */
  proposal?: Proposal;
}

/** One sequence's cache. */
export interface DraftModelCache {
  /** Runs one forward pass, and returns the top-k of the last `wanted` cells. Parents come first. */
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
