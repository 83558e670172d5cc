import { waitsForEdge } from "../protocol/generation.ts";
import type {
  DraftContext,
  DrafterFrame,
  DraftRound,
  DraftSource,
  OpenDraftSource,
  ProposedDraft,
} from "./draft-source.ts";
import { overrulesController } from "./plan.ts";
import { RemoteDrafts } from "./remote-drafts.ts";
import { blockedUntil, type Supply } from "./wait-or-step.ts";

export const edgeSource: OpenDraftSource = (context) =>
  context.edgeDrafts ? new EdgeSource(context) : undefined;

/** The drafts that the edge's Dispatcher sends, from the tenant's datastore or a draft model. */
export class EdgeSource implements DraftSource {
  protected readonly drafts: RemoteDrafts;
  readonly #context: DraftContext;
  /** The request itself asked to wait for every draft, so the controller has no say. */
  readonly #mustWait: boolean;

  constructor(context: DraftContext) {
    this.drafts = new RemoteDrafts(context, context.priors.edge);
    this.#context = context;
    this.#mustWait = waitsForEdge(context.settings);
  }

  get blockedUntil(): number | undefined {
    return this.#mustWait ? blockedUntil(this.drafts) : undefined;
  }

  get supply(): Supply | undefined {
    return this.#mustWait ? undefined : this.drafts;
  }

  /** A fresh edge draft was made from all the text that the backend has, and the datastore too. */
  propose(): ProposedDraft | undefined {
    const proposed = this.drafts.propose("edge");
    return proposed && { ...proposed, coversLocal: this.drafts.isFresh };
  }

  commit(): void {
    this.drafts.advance();
  }

  prepare(round: DraftRound): void {
    if (round.skipsEdge) return;
    const isAwaited = this.#mustWait || round.plan.awaited.has(this.drafts);
    round.wants.want = this.drafts.request(round, isAwaited);
    if (round.wants.want) round.needsHints = true;
  }

  receive(frame: DrafterFrame, now: number): void {
    if (frame.type === "draft" && !frame.fromDevice) this.drafts.receive(frame, now);
  }

  /** Leaves what waiting was worth as the starting point of the tenant's next sequence. */
  close(isFault: boolean): void {
    const { settings, priors } = this.#context;
    if (isFault || !this.drafts.hasRequested || overrulesController(settings)) return;
    priors.edge.advantage.add(this.drafts.advantage);
  }
}
