/** Drafts from a model's own multi-token prediction (MTP) head. Plain data, to cross threads. */

/** Asks the head to draft after a step's last sampled token. */
export interface HeadRequest {
  depth: number;
  /** The head stops where the probability of a path falls below this. */
  minProb: number;
}

/** A tree that continues from a step's last sampled token. */
export interface HeadDraft {
  tokens: number[];
  parents: number[];
  /** Each token's probability, given its parent. */
  probs: number[];
  /** This draft's share of the time that the head took for the batch. */
  ms: number;
}
