import { namesModel, waitsForEdge } from "../../protocol/generation.ts";
import type {
  DraftContext,
  DrafterFrame,
  DraftRound,
  DraftSource,
  OpenDraftSource,
  ProposedDraft,
} from "../../speculation/draft-source.ts";
import { SourcePriors } from "../../speculation/priors.ts";
import { RemoteDrafts } from "../../speculation/remote-drafts.ts";
import { blockedUntil, dueAt } from "../../speculation/wait-or-step.ts";

/** A device runs a draft model, and its drafts are verified by the match rule. */
export const deviceSource: OpenDraftSource = (context) => {
  const { maxNodes, drafter, isSampled } = context.settings;
  return maxNodes > 0 && drafter !== "ngram" && !isSampled ? new DeviceSource(context) : undefined;
};

/**
 * The drafts that a user's device sends by way of the edge. A device may come and go during an
 * answer. It is not trusted: it can delay no sequence but its own, so it has no `supply`, and its
 * statistics start blank and never reach the tenant's priors.
 */
class DeviceSource implements DraftSource {
  readonly #context: DraftContext;
  /** Present while a device is connected. */
  #drafts: RemoteDrafts | undefined;
  #isAwaited = false;

  constructor(context: DraftContext) {
    this.#context = context;
  }

  get blockedUntil(): number | undefined {
    if (!this.#isAwaited) return undefined;
    return waitsForEdge(this.#context.settings) ? blockedUntil(this.#drafts) : dueAt(this.#drafts);
  }

  propose(): ProposedDraft | undefined {
    return this.#drafts?.propose("device");
  }

  commit(): void {
    this.#drafts?.advance();
  }

  prepare(round: DraftRound): void {
    const drafts = this.#drafts;
    if (!drafts) return;
    const { settings, policies } = this.#context;
    // Only this sequence waits, so the wait is weighed against its own speed, not the batch's.
    const tokensPerMs = (1 + round.localGain) / round.plan.plainMs;
    const isWorthWaiting =
      namesModel(settings) || policies.worthAwaiting([drafts], tokensPerMs).length > 0;
    // A device that has missed its time is not waited for until it has answered again.
    this.#isAwaited = isWorthWaiting && !drafts.isSilent;
    round.wants.deviceWant = drafts.request(round, isWorthWaiting);
    // A request that names a draft model gets the device's in place of the edge's.
    if (namesModel(settings) && !settings.edgeOnly) round.skipsEdge = true;
  }

  receive(frame: DrafterFrame, now: number): void {
    if (frame.type === "draft" && frame.fromDevice) this.#drafts?.receive(frame, now);
    if (frame.type !== "device") return;
    this.#drafts = frame.isPresent
      ? new RemoteDrafts(this.#context, new SourcePriors())
      : undefined;
  }
}
