import { waitsForEdge } from "../protocol/generation.ts";
import type {
  DraftContext,
  DrafterFrame,
  DraftRound,
  DraftSource,
  OpenDraftSource,
  ProposedDraft,
} from "./draft-source.ts";
import { Offload } from "./offload.ts";
import { overrulesController, type SpeculationPlan } from "./plan.ts";
import { REQUEST_COST_TOKENS, RemoteDrafts } from "./remote-drafts.ts";
import { blockedUntil, type Supply } from "./wait-or-step.ts";

export const edgeSource: OpenDraftSource = (context) =>
  context.edgeDrafts ? new EdgeSource(context) : undefined;

/**
 * The drafts that the edge's Dispatcher sends, from the tenant's datastore or a draft model. Beside a
 * complete replica they are no better than the backend's own, and are requested only to save its time.
 */
export class EdgeSource implements DraftSource {
  protected readonly drafts: RemoteDrafts;
  readonly #context: DraftContext;
  /** The request itself asked to wait for every draft, so the controller has no say. */
  readonly #mustWait: boolean;
  /** Present while the edge can offer only the drafts that the backend is making itself. */
  #offload: Offload | undefined;

  constructor(context: DraftContext) {
    this.drafts = new RemoteDrafts(context, context.priors.edge);
    this.#context = context;
    this.#mustWait = waitsForEdge(context.settings);
  }

  get blockedUntil(): number | undefined {
    return this.#mustWait ? blockedUntil(this.drafts) : undefined;
  }

  get supply(): Supply | undefined {
    return this.#mustWait ? undefined : (this.#offload ?? this.drafts);
  }

  /** A fresh edge draft was made from all the text that the backend has, and the datastore too. */
  propose(): ProposedDraft | undefined {
    const proposed = this.drafts.propose("edge");
    return proposed && { ...proposed, coversLocal: this.drafts.isFresh };
  }

  commit(): void {
    this.drafts.advance();
  }

  replacesLocal({ awaited }: SpeculationPlan): boolean {
    return this.#offload !== undefined && awaited.has(this.#offload) && !this.drafts.isSilent;
  }

  prepare(round: DraftRound): void {
    if (round.skipsEdge) return;
    const { replica, draftingTime, output } = this.#context;
    const localCost = draftingTime.draftMs.value * round.plan.tokensPerMs;
    // A draft that costs the backend less than a request does is never worth asking for.
    const isCheap = !(localCost > REQUEST_COST_TOKENS);
    const isDuplicate = replica?.isComplete && (isCheap || round.hasLocalDraft || round.skipsLocal);
    if (this.#mustWait || !isDuplicate) {
      this.#offload = undefined;
      this.#request(round, this.#mustWait || round.plan.awaited.has(this.drafts));
      return;
    }
    this.#offload ??= new Offload(this.drafts, draftingTime);
    this.#offload.advantage = isCheap || this.drafts.isSilent ? 0 : localCost;
    // One request measures the wait, which the controller then weighs against the saving.
    if (!round.skipsLocal && (isCheap || this.#offload.hasRequested)) return;
    this.#request(round, true);
    this.#offload.recordRequest(output.length, round.now);
  }

  receive(frame: DrafterFrame, now: number): void {
    if (frame.type !== "draft" || frame.fromDevice) return;
    this.drafts.receive(frame, now);
    this.#offload?.recordReply(frame.at, now);
  }

  /** Leaves what waiting was worth as the starting point of the tenant's next sequence. */
  close(isFault: boolean): void {
    const { settings, priors } = this.#context;
    if (isFault || this.#offload || !this.drafts.hasRequested) return;
    if (overrulesController(settings)) return;
    priors.edge.advantage.add(this.drafts.advantage);
  }

  #request(round: DraftRound, isAwaited: boolean): void {
    round.wants.want = this.drafts.request(round, isAwaited);
    if (round.wants.want) round.needsHints = true;
  }
}
