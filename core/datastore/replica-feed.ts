/**
 * Feeds backends' replicas from a Dispatcher. It sits between the Dispatcher and its links, where it
 * sees which tenants have sequences on which backends, and handles the replica frames itself.
 */
import type { Connect, Link, LinkListener } from "../link/transport.ts";
import type { DownFrame, Frame, UpFrame } from "../protocol/frames.ts";
import {
  isReplicaFrame,
  type LogHead,
  type LogText,
  MAX_FETCH_SYMBOLS,
  type ReplicaFrame,
} from "../protocol/replica-frames.ts";
import type { Clock } from "../util/clock.ts";
import { Notifier } from "../util/notifier.ts";

/** The tenants' datastores, as far as the Dispatcher knows them. */
export interface LogSource {
  /** Absent until the datastore has been asked, and again from an erasure until it has been asked. */
  head(tenant: string): (LogHead & { epoch: string }) | undefined;
  /** Resolves to undefined if that log does not hold the range. It never rejects. */
  read(tenant: string, id: string, from: number, to: number): Promise<LogText | undefined>;
}

/** One tenant's use of one link. */
interface Use {
  /** The tags of its open sequences that could draft from a replica. */
  sequences: Set<number>;
  usedAt: number;
  granted?: { id: string; epoch: string };
}

/** A backend is kept up to date for this long after a tenant's last sequence, ready for the next. */
const LINGER_MS = 30_000;
/** A backend that has not confirmed an erasure after this long loses its link. */
export const ERASE_TIMEOUT_MS = 4000;
const ERASE_RESEND_MS = 500;
/** As many links as may be opening at once. */
const SWEEP_WIDTH = 4;

export class ReplicaFeed {
  readonly #connect: Connect;
  readonly #logs: LogSource;
  readonly #clock: Clock;
  readonly #links = new Set<FeedLink>();

  constructor(connect: Connect, logs: LogSource, clock: Clock) {
    this.#connect = connect;
    this.#logs = logs;
    this.#clock = clock;
  }

  /** The Dispatcher makes its links with this. */
  readonly connect = (url: string, listener: LinkListener): FeedLink => {
    const link: FeedLink = new FeedLink((own) => this.#connect(url, own), listener, {
      logs: this.#logs,
      clock: this.#clock,
      onClosed: () => this.#links.delete(link),
    });
    this.#links.add(link);
    return link;
  };

  /** Whether any backend has sequences that could draft from a replica of this tenant's datastore. */
  isInUse(tenant: string): boolean {
    return [...this.#links].some((link) => link.isInUse(tenant));
  }

  /** Tells the tenant's backends what its datastore holds now. */
  announce(tenant: string): void {
    for (const link of this.#links) link.announce(tenant);
  }

  /**
   * Erases the replicas of any other epoch that were granted over open links. When this resolves,
   * each such backend has confirmed, or has lost its link and with it the sequences that had a grant.
   */
  async revoke(tenant: string, epoch: string): Promise<void> {
    await Promise.all([...this.#links].map((link) => link.revoke(tenant, epoch)));
  }

  /** Visits each backend to free its replica of a log, which may have outlived the link that fed it. */
  async eraseEverywhere(urls: readonly string[], tenant: string, id: string): Promise<void> {
    const unvisited = urls.values();
    const visitAll = async (): Promise<void> => {
      for (const url of unvisited) {
        const link = this.connect(url, { onFrames() {}, onClose() {} });
        if (await link.awaitHello()) await link.erase(tenant, id);
        link.close();
      }
    };
    await Promise.all(Array.from({ length: SWEEP_WIDTH }, visitAll));
  }
}

interface FeedLinkOptions {
  logs: LogSource;
  clock: Clock;
  onClosed(): void;
}

class FeedLink implements Link {
  readonly #link: Link;
  readonly #listener: LinkListener;
  readonly #options: FeedLinkOptions;
  /** By tenant. */
  readonly #uses = new Map<string, Use>();
  /** The same, by the tags of their sequences. */
  readonly #usesByTag = new Map<number, Use>();
  /** The tenant of each erasure that has not been confirmed, by its tag. */
  readonly #erasures = new Map<number, string>();
  readonly #changed = new Notifier();
  /** Undefined until the backend's `hello`. */
  #holdsReplicas: boolean | undefined;
  #nextTag = 0;
  #isClosed = false;

  constructor(
    connect: (listener: LinkListener) => Link,
    listener: LinkListener,
    options: FeedLinkOptions,
  ) {
    this.#listener = listener;
    this.#options = options;
    this.#link = connect({
      onFrames: (frames) => listener.onFrames(frames.filter((frame) => this.#observe(frame))),
      onClose: (reason) => this.#fail(reason),
    });
  }

  send(frame: UpFrame): void {
    this.#link.send(frame);
    if (frame.type === "open" && this.#holdsReplicas) this.#begin(frame);
    if (frame.type === "cancel") this.#end(frame.tag);
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#link.close();
    this.#erasures.clear();
    this.#changed.notify();
    this.#options.onClosed();
  }

  isInUse(tenant: string): boolean {
    return Boolean(this.#uses.get(tenant)?.sequences.size);
  }

  announce(tenant: string): void {
    const use = this.#uses.get(tenant);
    if (use && !this.#isIdle(use)) this.#grant(tenant, use, [...use.sequences]);
  }

  /** Resolves when the tenant has no erasure left to confirm, whoever began it. */
  async revoke(tenant: string, epoch: string): Promise<void> {
    this.#eraseOtherEpoch(tenant, epoch);
    while ([...this.#erasures.values()].includes(tenant)) await this.#changed.wait();
  }

  /** Resolves to whether the backend is there, and holds replicas. */
  async awaitHello(): Promise<boolean> {
    const isKnown = (): boolean => this.#isClosed || this.#holdsReplicas !== undefined;
    await this.#changed.until(isKnown, this.#options.clock, ERASE_TIMEOUT_MS);
    return !this.#isClosed && this.#holdsReplicas === true;
  }

  async erase(tenant: string, id: string): Promise<void> {
    const tag = this.#nextTag++;
    const isDone = (): boolean => !this.#erasures.has(tag);
    this.#erasures.set(tag, tenant);
    for (let waitedMs = 0; waitedMs < ERASE_TIMEOUT_MS; waitedMs += ERASE_RESEND_MS) {
      this.#link.send({ type: "replica_erase", tag, tenant, id });
      if (await this.#changed.until(isDone, this.#options.clock, ERASE_RESEND_MS)) return;
    }
    this.#fail("the backend did not confirm an erasure");
  }

  /** Returns whether the frame is for the Dispatcher. */
  #observe(frame: DownFrame): boolean {
    if (frame.type === "error" || (frame.type === "commit" && frame.commit.finish))
      this.#end(frame.tag);
    if (frame.type === "replica_fetch") void this.#supply(frame);
    if (frame.type === "replica_erased") this.#erasures.delete(frame.tag);
    if (frame.type === "hello") this.#holdsReplicas = !!frame.capabilities?.includes("replicas");
    if (frame.type === "hello" || frame.type === "replica_erased") this.#changed.notify();
    return !isReplicaFrame(frame);
  }

  #begin({ tag, tenant, generation }: Frame<"open">): void {
    const { maxNodes, edgeOnly, drafter } = generation.speculation;
    if (maxNodes === 0 || edgeOnly || drafter === "model") return;
    for (const [other, use] of this.#uses) if (this.#isIdle(use)) this.#uses.delete(other);
    const use = this.#uses.get(tenant) ?? { sequences: new Set(), usedAt: 0 };
    use.sequences.add(tag);
    this.#uses.set(tenant, use);
    this.#usesByTag.set(tag, use);
    this.#grant(tenant, use, [tag]);
  }

  #end(tag: number): void {
    const use = this.#usesByTag.get(tag);
    if (!use) return;
    this.#usesByTag.delete(tag);
    use.sequences.delete(tag);
    use.usedAt = this.#options.clock.now();
  }

  #isIdle({ sequences, usedAt }: Use): boolean {
    return sequences.size === 0 && this.#options.clock.now() - usedAt > LINGER_MS;
  }

  #grant(tenant: string, use: Use, sequences: number[]): void {
    const head = this.#options.logs.head(tenant);
    if (!head) return;
    const { epoch, id, start, end } = head;
    this.#eraseOtherEpoch(tenant, epoch);
    use.granted = { id, epoch };
    const tag = this.#nextTag++;
    this.#link.send({ type: "replica_grant", tag, tenant, id, start, end, sequences });
  }

  #eraseOtherEpoch(tenant: string, epoch: string): void {
    const use = this.#uses.get(tenant);
    if (!use?.granted || use.granted.epoch === epoch) return;
    void this.erase(tenant, use.granted.id);
    use.granted = undefined;
  }

  /** A backend can read only the logs that were granted to it, and none once it is erased. */
  async #supply({ tag, tenant, id, from, to }: ReplicaFrame<"replica_fetch">): Promise<void> {
    const use = this.#uses.get(tenant);
    const isGranted = (): boolean => use?.granted?.id === id;
    const isValid = isGranted() && from < to && to - from <= MAX_FETCH_SYMBOLS;
    const reply = isValid ? await this.#options.logs.read(tenant, id, from, to) : undefined;
    if (reply) use!.usedAt = this.#options.clock.now();
    if (!this.#isClosed) this.#link.send({ type: "replica_text", tag, ...(isGranted() && reply) });
  }

  #fail(reason: string): void {
    if (this.#isClosed) return;
    this.close();
    this.#listener.onClose(reason);
  }
}
