/**
 * One sequence's drafts: the latest from the edge and from a device, re-rooted, and the backend's own.
 * Drafts decide only the speed, so after any fault here the sequence goes on without them.
 */

import {
  type Draft,
  emptyDraft,
  expectedGain,
  type Hint,
  MAX_DRAFT_NODES,
} from "../protocol/draft.ts";
import {
  type SentDraft,
  type Source,
  type Want,
  type Wants,
  want as wantSchema,
} from "../protocol/frames.ts";
import {
  type Generation,
  NO_SPECULATION,
  namesModel,
  waitsForEdge,
} from "../protocol/generation.ts";
import type { SpeculationPlan, TenantPriors } from "../scheduler/policies/controller.ts";
import type { Policies } from "../scheduler/policies/policies.ts";
import { CalibrationCurve, type CalibrationPolicy } from "./calibration.ts";
import { type DrafterGatePolicy, GainHistory } from "./drafter-gate.ts";
import { FIXED_NODES, type LocalDrafts } from "./local-drafts.ts";
import { type Candidates, mergeDrafts, NO_CANDIDATES } from "./merge-drafts.ts";
import { type AskTerms, RemoteDrafts } from "./remote-drafts.ts";
import { blockedUntil, dueAt } from "./wait-or-step.ts";

export interface SpeculatorOptions {
  settings: Generation["speculation"];
  /** The answer so far, which grows. */
  output: readonly number[];
  maxTokens: number;
  vocabSize: number;
  isChain: boolean;
  own: LocalDrafts | undefined;
  edgeDrafts: boolean;
  parts: Policies;
  priors: TenantPriors;
  onError(error: unknown): void;
}

/** What a request for a draft costs the Dispatcher and the link, as tokens that it must gain. */
const ASK_TOKENS = 0.05;

export class Speculator {
  edge: RemoteDrafts | undefined;
  #options: SpeculatorOptions;
  readonly #calibration: CalibrationPolicy;
  readonly #allowance: DrafterGatePolicy;
  readonly #lengthRule: ReturnType<Policies["lengthRule"]>;
  #device: RemoteDrafts | undefined;
  /** The backend's own draft, as promised and as calibrated. */
  #own = { promised: emptyDraft(-1), calibrated: emptyDraft(-1) };
  /** The drafts behind the last candidates, as they were promised. */
  #promised: [CalibrationPolicy, Draft][] = [];
  #price = 0;
  #depth = 0;
  #isDrafting = true;
  #awaitsDevice = false;
  #isDisabled = false;

  constructor(options: SpeculatorOptions) {
    const { parts, priors, edgeDrafts } = options;
    const { records, earnings, edgeAdvantage } = priors;
    this.#options = options;
    if (edgeDrafts) this.edge = this.#remote(records.edge, earnings.edge, edgeAdvantage.value);
    this.#calibration = parts.calibration(records.backend);
    this.#allowance = parts.allowance(earnings.backend);
    this.#lengthRule = parts.lengthRule();
  }

  get mustWait(): boolean {
    return waitsForEdge(this.#options.settings);
  }

  /** Until when it stays out of steps. A device never holds up any sequence but its own. */
  get blockedUntil(): number {
    const device = this.#awaitsDevice ? this.#device : undefined;
    if (!this.mustWait) return dueAt(device);
    return Math.max(blockedUntil(this.edge), blockedUntil(device));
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

  get sampledDraft(): Draft | undefined {
    if (!this.#options.settings.isSampled) return undefined;
    const draft = this.#contain(() => this.edge?.current());
    return draft?.proposals && draft;
  }

  /** A device is trusted with nothing: its record starts blank, and teaches no other sequence. */
  useDevice(isPresent: boolean): void {
    const { maxNodes, drafter, isSampled } = this.#options.settings;
    const isWanted = isPresent && maxNodes > 0 && drafter !== "ngram" && !isSampled;
    this.#device = isWanted
      ? this.#contain(() => this.#remote(new CalibrationCurve(), new GainHistory(), 0))
      : undefined;
  }

  receive(draft: SentDraft, now: number): void {
    this.#contain(() => (draft.fromDevice ? this.#device : this.edge)?.receive(draft, now));
  }

  /** What to verify next, best first. */
  candidates(): Candidates {
    return this.#contain(() => this.#merge()) ?? NO_CANDIDATES;
  }

  /** Takes in a step's result. `output` already holds the tokens. */
  advance(verified: Candidates, tokens: readonly number[], hints: readonly Hint[][]): void {
    this.#contain(() => this.#learn(verified, tokens, hints));
  }

  /** Makes the backend's own draft for the next step, and says what the others should add. */
  prepare(market: SpeculationPlan, tokensPerStep: number, now: number): Wants {
    return this.#contain(() => this.#draftAndAsk(market, tokensPerStep, now)) ?? {};
  }

  /** Stops all drafting for the rest of the answer. */
  disable(error: unknown): void {
    const { own, onError } = this.#options;
    this.#options = { ...this.#options, settings: NO_SPECULATION, own: undefined };
    this.#isDisabled = true;
    this.edge = this.#device = undefined;
    try {
      own?.close();
    } catch {
      // The first error is the cause, and is the one reported.
    }
    onError(error);
  }

  close(): void {
    this.#contain(() => {
      const { own, priors } = this.#options;
      if (this.edge?.hasAsked && !this.isForced) priors.edgeAdvantage.add(this.edge.advantage);
      own?.close();
    });
  }

  #contain<T>(work: () => T): T | undefined {
    if (this.#isDisabled) return undefined;
    try {
      return work();
    } catch (error) {
      this.disable(error);
      return undefined;
    }
  }

  #merge(): Candidates {
    const { settings, output, maxTokens, vocabSize, isChain } = this.#options;
    this.#promised = [];
    const { sampledDraft } = this;
    // The chances of a sampled draft were fixed before its tokens, and must stay so.
    const drafts: [Source, Draft][] = sampledDraft ? [["edge", sampledDraft]] : this.#calibrated();
    if (drafts.length === 0) return NO_CANDIDATES;
    const depth = Math.min(this.#depth, maxTokens - output.length - 1);
    return mergeDrafts(drafts, { nodes: settings.maxNodes, depth, vocabSize, isChain });
  }

  #learn(verified: Candidates, tokens: readonly number[], hints: readonly Hint[][]): void {
    const { own, output } = this.#options;
    const at = output.length - tokens.length;
    for (const [calibration, draft] of this.#promised) calibration.learn(draft, tokens);
    if (at > 0) this.#lengthRule.update(tokens.length - 1, Math.max(-1, ...verified.depths) + 1);
    this.#promised = [];
    own?.commit(tokens, hints);
    this.edge?.advance();
    this.#device?.advance();
  }

  #draftAndAsk(market: SpeculationPlan, tokensPerStep: number, now: number): Wants {
    const { settings, own } = this.#options;
    if (settings.maxNodes === 0) return {};
    this.#price = settings.minNodes > 0 ? 0 : market.price;
    this.#depth = this.isForced ? MAX_DRAFT_NODES : Math.max(market.depth, this.#lengthRule.length);
    const draftsItself = own && this.#mayRun(this.#allowance, FIXED_NODES * market.draftNodeTokens);
    const ownWorth = draftsItself ? this.#draftOwn(own, market) : 0;
    const terms = { market, tokensPerStep, ownWorth, now, price: this.#price, depth: this.#depth };

    const deviceWant = this.#askDevice(terms);
    const isReplaced = this.#device && namesModel(settings) && !settings.edgeOnly;
    const { edge } = this;
    const want =
      edge && !isReplaced
        ? this.#ask(edge, terms, this.mustWait || market.awaited.has(edge))
        : undefined;
    this.#isDrafting = Boolean(draftsItself || want);
    return { want, deviceWant };
  }

  #remote(record: CalibrationCurve, earnings: GainHistory, advantage: number): RemoteDrafts {
    const { parts, output, settings } = this.#options;
    const [calibration, allowance] = [parts.calibration(record), parts.allowance(earnings)];
    return new RemoteDrafts({ ...settings, output, calibration, allowance, advantage });
  }

  #calibrated(): [Source, Draft][] {
    const drafts: [Source, Draft][] = [];
    const take = (source: Source, remote: RemoteDrafts | undefined): Draft | undefined => {
      const promised = remote?.current();
      if (!remote || !promised?.tokens.length) return undefined;
      this.#promised.push([remote.calibration, promised]);
      drafts.push([source, remote.calibration.apply(promised)]);
      return drafts.at(-1)![1];
    };
    const fromEdge = take("edge", this.edge);
    take("device", this.#device);
    const { promised, calibrated } = this.#own;
    if (promised.at !== this.#options.output.length) return drafts;
    this.#promised.push([this.#calibration, promised]);
    // A fresh edge draft was made with all that ours was, and with the datastore too.
    const edgeWorth = this.edge?.isFresh ? this.#expectedGain(fromEdge) : 0;
    if (2 * edgeWorth <= this.#expectedGain(calibrated)) drafts.push(["backend", calibrated]);
    return drafts;
  }

  #mayRun(allowance: DrafterGatePolicy, costTokens: number): boolean {
    return this.isForced || (this.#depth > 0 && allowance.takeTurn(costTokens));
  }

  /** A node must pay for its drafting as well as for its row. Calibration may yet double its chance. */
  #draftOwn(own: LocalDrafts, { draftNodeTokens }: SpeculationPlan): number {
    const { minNodes, maxNodes } = this.#options.settings;
    const promised = own.draft(maxNodes, minNodes > 0 ? 0 : this.#price / 2 + draftNodeTokens);
    this.#own = { promised, calibrated: this.#calibration.apply(promised) };
    const worth = this.#expectedGain(this.#own.calibrated);
    this.#allowance.earn(worth - draftNodeTokens * promised.tokens.length);
    return worth;
  }

  #ask(remote: RemoteDrafts, terms: AskTerms, isAwaited: boolean): Want | undefined {
    if (remote.isFresh) return undefined;
    const mayAsk = this.#mayRun(remote.allowance, ASK_TOKENS) || (isAwaited && this.#depth > 0);
    // The edge closes the link on a frame that is not valid, as one with a NaN is.
    return mayAsk ? wantSchema.parse(remote.ask(terms, isAwaited)) : undefined;
  }

  /** A device that has missed its time is not waited for until it has answered again. */
  #askDevice(terms: AskTerms): Want | undefined {
    const device = this.#device;
    if (!device) return undefined;
    const { parts, settings } = this.#options;
    const tokensPerMs = (1 + terms.ownWorth) / terms.market.plainMs;
    const isWorthIt = namesModel(settings) || parts.worthAwaiting([device], tokensPerMs).length > 0;
    this.#awaitsDevice = isWorthIt && !device.isSilent;
    return this.#ask(device, terms, isWorthIt);
  }

  #expectedGain(draft: Draft | undefined): number {
    return draft ? expectedGain(draft.chances, this.#price) : 0;
  }
}
