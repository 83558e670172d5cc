/** One sequence's guesses: the edge's latest draft, re-rooted, together with the backend's own. */
import type { Allowing } from "../control/allowance.ts";
import type { Calibrating } from "../control/calibration.ts";
import type { Market, TenantPriors } from "../control/controller.ts";
import type { Parts } from "../control/parts.ts";
import { type Draft, emptyDraft, type Hint, MAX_DRAFT_NODES, worthOf } from "../draft.ts";
import { type Generation, waitsForEdge } from "../generation.ts";
import type { Source, Want } from "../link/frames.ts";
import { type Candidates, mergeDrafts, NO_CANDIDATES } from "./merge-drafts.ts";
import { FIXED_NODES, type OwnDrafts } from "./own-drafts.ts";
import { RemoteDrafts } from "./remote-drafts.ts";

export interface SpeculatorOptions {
  settings: Generation["speculation"];
  /** The answer so far, which grows. */
  output: readonly number[];
  maxTokens: number;
  vocabSize: number;
  isChain: boolean;
  own: OwnDrafts | undefined;
  edgeDrafts: boolean;
  parts: Parts;
  priors: TenantPriors;
}

/** What a request for a draft costs the Dispatcher and the link, as tokens that it must gain. */
const ASK_TOKENS = 0.05;

export class Speculator {
  readonly edge: RemoteDrafts | undefined;
  readonly #options: SpeculatorOptions;
  readonly #calibrations: Record<Source, Calibrating>;
  readonly #allowances: Record<Source, Allowing>;
  readonly #lengthRule: ReturnType<Parts["lengthRule"]>;
  /** The backend's own draft, as promised and as calibrated. */
  #own = { promised: emptyDraft(-1), calibrated: emptyDraft(-1) };
  /** The drafts behind the last candidates, as they were promised. */
  #promised: [Source, Draft][] = [];
  #price = 0;
  #depth = 0;
  #isDrafting = true;

  constructor(options: SpeculatorOptions) {
    const { parts, priors, output, edgeDrafts } = options;
    this.#options = options;
    this.edge = edgeDrafts ? new RemoteDrafts(output, priors.edgeAdvantage.value) : undefined;
    this.#calibrations = {
      edge: parts.calibration(priors.records.edge),
      backend: parts.calibration(priors.records.backend),
    };
    this.#allowances = {
      edge: parts.allowance(priors.earnings.edge),
      backend: parts.allowance(priors.earnings.backend),
    };
    this.#lengthRule = parts.lengthRule();
  }

  get mustWait(): boolean {
    return waitsForEdge(this.#options.settings);
  }

  /** Whether its caller has overruled the controller. */
  get isForced(): boolean {
    return this.mustWait || this.#options.settings.minNodes > 0;
  }

  /** Hints take a pass over the logits, and are of use only to a drafter that is running. */
  get wantsHints(): boolean {
    return this.#options.settings.maxNodes > 0 && this.#isDrafting;
  }

  get restartMs(): number {
    return this.#options.own?.restartMs ?? 0;
  }

  receive(draft: Draft, now: number): void {
    const { output, settings } = this.#options;
    if (!this.edge || draft.at > output.length) return;
    const { chances } = this.#calibrations.edge.apply(draft);
    const worth = worthOf(chances.slice(0, settings.maxNodes), this.#price);
    this.#allowances.edge.earn(Math.max(0, this.edge.receive(draft, worth, now)));
  }

  /** What to verify next, best first. */
  candidates(): Candidates {
    const { settings, output, maxTokens, vocabSize, isChain } = this.#options;
    const drafts: [Source, Draft][] = [];
    this.#promised = [];
    const remote = this.edge?.current();
    if (remote?.tokens.length) {
      this.#promised.push(["edge", remote]);
      drafts.push(["edge", this.#calibrations.edge.apply(remote)]);
    }
    const { promised, calibrated } = this.#own;
    if (promised.at === output.length) {
      this.#promised.push(["backend", promised]);
      // A fresh edge draft was made with all that ours was, and with the datastore too.
      const edgeWorth = this.edge?.isFresh ? this.#worthOf(drafts[0]?.[1]) : 0;
      if (2 * edgeWorth <= this.#worthOf(calibrated)) drafts.push(["backend", calibrated]);
    }
    if (drafts.length === 0) return NO_CANDIDATES;
    const depth = Math.min(this.#depth, maxTokens - output.length - 1);
    return mergeDrafts(drafts, { nodes: settings.maxNodes, depth, vocabSize, isChain });
  }

  /** Takes in a step's result. `output` already holds the tokens. */
  advance(verified: Candidates, tokens: readonly number[], hints: readonly Hint[][]): void {
    const { own, output } = this.#options;
    const at = output.length - tokens.length;
    for (const [source, draft] of this.#promised) this.#calibrations[source].learn(draft, tokens);
    if (at > 0) this.#lengthRule.update(tokens.length - 1, Math.max(-1, ...verified.depths) + 1);
    this.#promised = [];
    own?.commit(tokens, hints);
  }

  /** Makes the backend's own draft for the next step, and says what the edge should add. */
  prepare(market: Market, tokensPerStep: number, now: number): Want | undefined {
    const { settings, own } = this.#options;
    if (settings.maxNodes === 0) return undefined;
    this.#price = settings.minNodes > 0 ? 0 : market.price;
    this.#depth = this.isForced ? MAX_DRAFT_NODES : Math.max(market.depth, this.#lengthRule.length);
    const mayRun = (source: Source, costTokens: number): boolean =>
      this.isForced || (this.#depth > 0 && this.#allowances[source].takeTurn(costTokens));

    const draftsItself =
      own !== undefined && mayRun("backend", FIXED_NODES * market.draftNodeTokens);
    const ownWorth = draftsItself ? this.#draftOwn(own, market) : 0;
    const isAwaited = this.edge !== undefined && (this.mustWait || market.awaited.has(this.edge));
    const asksEdge = this.edge && (mayRun("edge", ASK_TOKENS) || (isAwaited && this.#depth > 0));
    this.#isDrafting = draftsItself || Boolean(asksEdge);
    return asksEdge
      ? this.#ask(this.edge!, { market, tokensPerStep, ownWorth, isAwaited, now })
      : undefined;
  }

  close(): void {
    const { own, priors } = this.#options;
    if (this.edge?.hasAsked && !this.isForced) priors.edgeAdvantage.add(this.edge.advantage);
    own?.close();
  }

  /** A node must pay for its drafting as well as for its row. */
  #draftOwn(own: OwnDrafts, { draftNodeTokens }: Market): number {
    const { minNodes, maxNodes } = this.#options.settings;
    const promised = own.draft(maxNodes, minNodes > 0 ? 0 : this.#price + draftNodeTokens);
    this.#own = { promised, calibrated: this.#calibrations.backend.apply(promised) };
    const worth = this.#worthOf(this.#own.calibrated);
    this.#allowances.backend.earn(worth - draftNodeTokens * promised.tokens.length);
    return worth;
  }

  /** A draft that is not awaited must be deep enough that some will be left when it arrives. */
  #ask(
    remote: RemoteDrafts,
    terms: {
      market: Market;
      tokensPerStep: number;
      ownWorth: number;
      isAwaited: boolean;
      now: number;
    },
  ): Want {
    const { market, tokensPerStep, ownWorth, isAwaited, now } = terms;
    const price = this.#price;
    // The first reply is always asked for, because it measures the link.
    const isPromised = isAwaited || !remote.hasAsked;
    const inHand = this.#worthOf(this.#calibrations.edge.apply(remote.current()));
    const lagMs = Number.isFinite(remote.lagMs) ? remote.lagMs : 0;
    const lagSteps = isAwaited ? 0 : lagMs / market.plainMs;
    // A deep draft loses only its first levels by coming late.
    const mostLost = tokensPerStep * Math.max(1, Math.ceil(lagMs / market.plainMs));
    remote.asked({ sentAt: now, fallback: Math.max(ownWorth, inHand), mostLost, isPromised });

    const bar = {
      lagTokens: Math.ceil(Math.ceil(lagSteps) * tokensPerStep),
      waitTokens: lagSteps * tokensPerStep,
    };
    return {
      nodes: Math.min(MAX_DRAFT_NODES, this.#options.settings.maxNodes * (1 + Math.ceil(lagSteps))),
      depth: this.#depth,
      price,
      minChance: price / (isAwaited ? 2 : 4),
      ownWorth,
      stepMs: market.plainMs,
      lagMs,
      limitMs: Number.isFinite(market.limitMs) ? market.limitMs : undefined,
      bar: isPromised ? undefined : bar,
    };
  }

  #worthOf(draft: Draft | undefined): number {
    return draft ? worthOf(draft.chances, this.#price) : 0;
  }
}
