import type { BackendReplicas } from "../datastore/backend-replicas.ts";
import type { GrammarCompiler } from "../grammar/grammar.ts";
import type { Capability } from "../protocol/capabilities.ts";
import { type DownFrame, type ModelInfo, STATUS_PERIOD_MS } from "../protocol/frames.ts";
import type { Tokenizing, Vocabulary } from "../protocol/tokens.ts";
import type { Generator } from "../scheduler/generator.ts";
import { FaultLog } from "../speculation/fault-log.ts";
import { type Cancel, type Clock, every } from "../util/clock.ts";
import { Notifier } from "../util/notifier.ts";
import { EdgeConnection, type Host } from "./edge-connection.ts";

export interface BackendOptions {
  generator: Generator;
  model: ModelInfo;
  /** What it offers in `hello`, beyond what every backend can do. */
  capabilities?: Capability[];
  /** Absent if it keeps no replicas of datastores. */
  replicas?: BackendReplicas;
  tokenizer: Tokenizing;
  vocabulary: Vocabulary;
  /** Absent if it cannot constrain answers. */
  grammars?: GrammarCompiler;
  clock: Clock;
  /** How many sequences may be running or waiting before new ones are refused. */
  capacity: number;
  /** Called when a request fails through an internal fault. */
  onError(error: unknown): void;
}

/**
 * Serves a `Generator` to any number of edges. It holds their connections, reports its status to
 * them, and drains on shutdown. It does no I/O of its own.
 */
export class Backend implements Host {
  readonly generator: Generator;
  readonly model: ModelInfo;
  readonly capabilities: Capability[];
  readonly replicas: BackendReplicas | undefined;
  readonly tokenizer: Tokenizing;
  readonly vocabulary: Vocabulary;
  readonly grammars: GrammarCompiler | undefined;
  readonly clock: Clock;
  readonly capacity: number;
  readonly faults: FaultLog;
  isDraining = false;
  readonly #connections = new Set<EdgeConnection>();
  readonly #ticked = new Notifier();
  readonly #stopTicking: Cancel;

  constructor(options: BackendOptions) {
    this.generator = options.generator;
    this.model = options.model;
    this.capabilities = [...(options.capabilities ?? [])];
    this.replicas = options.replicas;
    if (this.replicas) this.capabilities.push("replicas");
    this.tokenizer = options.tokenizer;
    this.vocabulary = options.vocabulary;
    this.grammars = options.grammars;
    this.clock = options.clock;
    this.capacity = options.capacity;
    this.faults = new FaultLog(options.clock, options.onError);
    this.#stopTicking = every(this.clock, STATUS_PERIOD_MS, () => this.#tick());
  }

  get leases(): Host["leases"] {
    return [...this.#connections].flatMap((connection) => connection.leases);
  }

  get load(): number {
    return [...this.#connections].reduce((load, connection) => load + connection.size, 0);
  }

  /** Adds a link. The caller passes its frames to the connection, and detaches that when it closes. */
  attach(send: (frame: DownFrame) => void): EdgeConnection {
    const connection = new EdgeConnection(this, send);
    this.#connections.add(connection);
    if (!this.generator.isStalled) connection.sendStatus();
    return connection;
  }

  detach(connection: EdgeConnection): void {
    connection.close();
    this.#connections.delete(connection);
  }

  /** Refuses new sequences, and waits for the present ones. The edge moves any that are left over. */
  async drain(timeoutMs: number): Promise<void> {
    this.isDraining = true;
    this.#tick();
    await this.#ticked.until(() => this.load === 0, this.clock, timeoutMs);
  }

  close(): void {
    this.#stopTicking();
    for (const connection of this.#connections) this.detach(connection);
    this.replicas?.close();
  }

  /** No status is sent while the model hangs, so that the edge fails over to another backend. */
  #tick(): void {
    for (const connection of this.#connections) {
      connection.expireLeases();
      if (!this.generator.isStalled) connection.sendStatus();
    }
    this.replicas?.sweep();
    this.#ticked.notify();
  }
}
