/** One sequence's guesses: the edge's latest draft, re-rooted, together with the backend's own. */
import { Average, sum } from "../average.ts";
import {
  type Draft,
  type Drafting,
  emptyDraft,
  type Hint,
  MAX_DRAFT_NODES,
  reroot,
  worthOf,
} from "../draft.ts";
import type { Generation } from "../generation.ts";
import type { Source, Want } from "../link/frames.ts";
import { EdgeEstimate } from "./edge-estimate.ts";
import { type Candidates, mergeDrafts } from "./merge-drafts.ts";

/** The terms on which the last step bought nodes. */
export interface Market {
  price: number;
  plainMs: number;
  tokensPerMs: number;
  waitingPays: boolean;
}

export interface SpeculatorOptions {
  settings: Generation["speculation"];
  /** The answer so far, which grows. */
  output: readonly number[];
  maxTokens: number;
  vocabSize: number;
  isChain: boolean;
  own: Drafting | undefined;
  edgeDrafts: boolean;
}

/** The evidence that chances are honest, in accepted tokens, and how fast evidence fades. */
const TRUST_PRIOR = 4;
const TRUST_DECAY = 0.95;
/** In a batch, a sequence whose nodes are not being bought is drafted for once in this many steps. */
const REST_PERIOD = 6;
const REST_AFTER = 2;
/** An edge that adds this many tokens a step keeps a sequence from resting. */
const MIN_ADVANTAGE = 0.02;

export class Speculator {
  readonly estimate = new EdgeEstimate();
  readonly #options: SpeculatorOptions;
  readonly #tokensPerStep = new Average(0.2);
  #edge = emptyDraft(-1);
  #own = emptyDraft(-1);
  #price = 0;
  #steps = 0;
  #isInBatch = false;
  #unsoldSteps = 0;
  #promised = 0;
  #delivered = 0;

  constructor(options: SpeculatorOptions) {
    this.#options = options;
  }

  get mustWait(): boolean {
    return this.#options.settings.edgeOnly;
  }

  /** Only a long match would pay in this batch, and one that begins will still be there later. */
  get isResting(): boolean {
    return this.#unsoldSteps > REST_AFTER && this.#unsoldSteps % REST_PERIOD !== 0;
  }

  /** When the edge's draft for the next step was asked for, if it is still on its way. */
  get awaitedSince(): number | undefined {
    return this.estimate.promisedAt(this.#options.output.length);
  }

  /** The step goes ahead although it was held for this sequence's draft. */
  stopWaiting(): void {
    this.estimate.missed(this.#options.output.length);
  }

  receive(draft: Draft, now: number): void {
    if (draft.at > this.#options.output.length) return;
    const best = draft.chances.slice(0, this.#options.settings.maxNodes);
    this.estimate.answered(draft.at, this.#worthOf(best), now);
    if (draft.at >= this.#edge.at) this.#edge = draft;
  }

  /**
   * What to verify next, best first. Chances are scaled by how well earlier ones came true. In a
   * batch the others pay for these nodes too, so long shots are marked down until some have won.
   */
  candidates(batchSize: number): Candidates {
    const tree = this.#merged();
    const trust = this.#trust;
    this.#isInBatch = batchSize > 1;
    const doubt = (1 - 1 / batchSize) * (TRUST_PRIOR / (TRUST_PRIOR + this.#delivered));
    return { ...tree, chances: tree.chances.map((chance) => trust * chance ** (1 + doubt)) };
  }

  /** Takes in a step's result. `output` already holds the tokens. */
  advance(verified: Candidates, tokens: readonly number[], hints: readonly Hint[][]): void {
    this.#promised = this.#promised * TRUST_DECAY + sum(verified.chances) / this.#trust;
    this.#delivered = this.#delivered * TRUST_DECAY + tokens.length - 1;
    this.#tokensPerStep.add(tokens.length);
    const isForced = this.mustWait || this.#options.settings.minNodes > 0;
    const isPromising = this.#delivered >= 1 || this.estimate.advantage >= MIN_ADVANTAGE;
    const isUnsold = this.#isInBatch && !isForced && !isPromising && verified.tokens.length === 0;
    this.#unsoldSteps = isUnsold ? this.#unsoldSteps + 1 : 0;
    this.#options.own?.commit(tokens, hints, !this.isResting);
  }

  /** Says what the edge should draft next: deep enough that some will be left when it arrives. */
  ask({ price, plainMs, waitingPays }: Market, now: number): Want | undefined {
    const { settings, output, edgeDrafts } = this.#options;
    this.#price = settings.minNodes > 0 ? 0 : price;
    if (!edgeDrafts || this.isResting) return undefined;

    // The first reply is always asked for, because it measures the link.
    const isAwaited = this.mustWait || waitingPays;
    const isPromised = isAwaited || this.#steps++ === 0;
    const fallback = this.#worthOf(this.#merged().chances);
    this.estimate.asked(output.length, { sentAt: now, fallback, isPromised });

    const lagSteps = isAwaited ? 0 : this.estimate.lagMs / plainMs;
    const bar = {
      price: this.#price,
      ownWorth: worthOf(this.#own.chances, this.#price),
      lagTokens: Math.ceil(Math.ceil(lagSteps) * this.#tokensPerStep.value),
      waitTokens: lagSteps * this.#tokensPerStep.value,
    };
    return {
      nodes: Math.min(MAX_DRAFT_NODES, settings.maxNodes * (1 + Math.ceil(lagSteps))),
      minChance: this.#price / (isAwaited ? 2 : 4),
      stepMs: plainMs,
      bar: isPromised ? undefined : bar,
    };
  }

  close(): void {
    this.#options.own?.close();
  }

  get #trust(): number {
    return Math.min(1, (this.#delivered + TRUST_PRIOR) / (this.#promised + TRUST_PRIOR));
  }

  #worthOf(chances: readonly number[]): number {
    return this.#trust * worthOf(chances, this.#price / this.#trust);
  }

  #merged(): Candidates {
    const { settings, output, maxTokens, vocabSize, isChain, own } = this.#options;
    const isDrafting = own !== undefined && !this.isResting;
    if (isDrafting && this.#own.at !== output.length)
      this.#own = own.draft(settings.maxNodes, 0.75 * this.#price);
    const drafts: [Source, Draft][] = [];
    if (this.#edge.at >= 0) drafts.push(["edge", reroot(this.#edge, output)]);
    // A fresh edge draft was made with all that ours was, and with the datastore too.
    const isEdgeFresh = this.#edge.at === output.length;
    if (isDrafting && !(isEdgeFresh && this.#trust > 0.5)) drafts.push(["backend", this.#own]);
    const depth = maxTokens - output.length - 1;
    return mergeDrafts(drafts, { nodes: settings.maxNodes, depth, vocabSize, isChain });
  }
}
