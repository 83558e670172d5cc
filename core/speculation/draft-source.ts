/** The interface between one sequence's `Speculator` and each place that its drafts come from. */

import type { ReplicaHandle } from "../datastore/backend-replicas.ts";
import type { Draft, DraftSubject, Hint } from "../protocol/draft.ts";
import type { Frame, Source, UpFrame, Wants } from "../protocol/frames.ts";
import type { Generation } from "../protocol/generation.ts";
import type { DrafterGatePolicy } from "./drafter-gate.ts";
import type { DraftingTime } from "./drafting-time.ts";
import type { HeadDraft, HeadRequest } from "./head-draft.ts";
import type { DraftLimits, MergedDraft } from "./merge-drafts.ts";
import type { SpeculationPlan } from "./plan.ts";
import type { TenantPriors } from "./priors.ts";
import type { SpeculationPolicies } from "./speculation-policies.ts";
import type { Supply } from "./wait-or-step.ts";

/**
 * One sequence's drafts from one place. Each step calls `propose`, then `commit`, then `prepare`.
 * If any call throws, the sequence goes on without drafts.
 */
export interface DraftSource {
  /** Its draft for the coming step, if it has one. `earlier` are those of the sources before it. */
  propose(earlier: readonly ProposedDraft[]): ProposedDraft | undefined;
  /** Revises the merged tree, as a grammar does. `limits.depth` is the room left in the answer. */
  refine?(merged: MergedDraft, limits: DraftLimits): MergedDraft;
  /** Takes in the tokens that a step committed. The context's `output` already holds them. */
  commit(tokens: readonly number[], hints: readonly Hint[][], head?: HeadDraft): void;
  /** Makes the next draft, or adds a request for it to `round.wants`. */
  prepare(round: DraftRound): void;
  /** Whether, under this plan, it is asked for the draft that the backend would otherwise make. */
  replacesLocal?(plan: SpeculationPlan): boolean;
  /** Is offered every frame from a remote drafter, and takes those that are its own. */
  receive?(frame: DrafterFrame, now: number): void;
  /** `isFault` means that drafting has failed, so nothing should be learnt from this sequence. */
  close?(isFault: boolean): void;
  /** The time until which the sequence stays out of steps, to wait for this source. */
  readonly blockedUntil?: number;
  /** Present if the controller may hold the whole batch for this source. */
  readonly supply?: Supply;
  /** How long an idle source would take to catch up with the answer. */
  readonly restartMs?: number;
  /** Present if its draft needs another acceptance rule than the match rule. */
  readonly acceptance?: AcceptanceRequest;
  /** Present if the coming step should also draft with the model's own head. */
  readonly headRequest?: HeadRequest;
}

/** Opens a source for a new sequence, or returns undefined if the request has no use for it. */
export type OpenDraftSource = (context: DraftContext) => DraftSource | undefined;

/** What a source is told about its sequence. */
export interface DraftContext {
  settings: Generation["speculation"];
  subject: DraftSubject;
  /** The answer so far. The array grows as tokens are committed. */
  output: readonly number[];
  /** Whether the edge has agreed to draft for this sequence. */
  edgeDrafts: boolean;
  /** How many tokens the model's own head can draft, if it has one. */
  headDepth?: number;
  /** Its use of the backend's replica of its tenant's datastore, if the backend keeps replicas. */
  replica?: ReplicaHandle;
  policies: SpeculationPolicies;
  priors: TenantPriors;
  draftingTime: DraftingTime;
}

export interface ProposedDraft {
  /** Who is credited with its accepted tokens. */
  source: Source;
  /** With calibrated acceptance probabilities. */
  draft: Draft;
  /** Updates the source's calibration with the tokens that really followed. */
  learn?(tokens: readonly number[]): void;
  /** It was drafted from everything that the backend's own drafter has seen. */
  coversLocal?: boolean;
  /** It must be verified alone, so later sources are not asked. */
  isExclusive?: boolean;
}

/** Asks the verifier to check a draft by a named acceptance rule. It is plain data, to cross threads. */
export interface AcceptanceRequest {
  rule: string;
  /** The whole draft. The tree that is verified may be only its first nodes. */
  draft: Draft;
}

/** One round of preparing drafts: its terms, and what the sources have arranged so far. */
export interface DraftRound {
  readonly plan: SpeculationPlan;
  /** The plan's values, adjusted for this sequence. */
  readonly minAcceptProb: number;
  readonly depth: number;
  readonly tokensPerStep: number;
  readonly now: number;
  /** Whether a drafter that costs this many tokens' time may run in this round. */
  mayRun(gate: DrafterGatePolicy, costTokens: number): boolean;
  /** Another source stands in for the backend's own drafter. */
  readonly skipsLocal: boolean;
  /** Whether the backend has made a draft of its own. */
  hasLocalDraft: boolean;
  /** The expected gain of the backend's own draft, which a remote one has to beat. */
  localGain: number;
  /** Requests for remote drafts. They are sent with the commit. */
  wants: Wants;
  /** A drafter that learns from hints is running. */
  needsHints: boolean;
  /** Another source stands in for the edge, which need not be asked. */
  skipsEdge: boolean;
}

/** The frames that come from a remote drafter. */
export type DrafterFrame = Frame<"draft" | "device">;

export function isDrafterFrame(frame: UpFrame): frame is DrafterFrame {
  return frame.type === "draft" || frame.type === "device";
}
