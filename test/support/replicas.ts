/** A simulated pool whose backends keep real replicas, fed from datastores that are held in memory. */
import { plainGeneration } from "../../bench/plain-generation.ts";
import { Script } from "../../bench/sim/simulated-model.ts";
import { SimulatedPool } from "../../bench/sim/simulated-pool.ts";
import { BackendReplicas } from "../../core/datastore/backend-replicas.ts";
import { ReplicaFeed } from "../../core/datastore/replica-feed.ts";
import { concat } from "../../core/protocol/codec.ts";
import { sleep } from "../../core/util/clock.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { inlineSort } from "../../gpu-backend/replicas/sorter.ts";
import { SuffixIndex } from "../../gpu-backend/replicas/suffix-index.ts";
import { writeDocument } from "../../wasm/segment.ts";
import { range } from "./random.ts";

const kernel = loadKernel("drafter");
const sort = inlineSort(kernel);

/** The answer for each seed. No token repeats, so only a datastore can draft it. */
export const ANSWERS = range(8).map((seed) => range(90).map((i) => 100 * (seed + 1) + i));
const script = new Script(
  ANSWERS.map((output, seed) => ({ prompt: [1], seed, output, hints: [] })),
);

export function toLog(documents) {
  const log = new Uint8Array(3 * documents.reduce((size, { length }) => size + length + 1, 0));
  documents.reduce((at, document) => writeDocument(document, log, at), 0);
  return log;
}

export class ReplicatedPool extends SimulatedPool {
  /** The size in symbols of each fetch that the edge has answered. */
  fetches = [];
  /** Called with the seed and position of each draft that is made from a replica. */
  onReplicaDraft = () => {};
  #logs = new Map();
  #shared;

  /** `budgetSymbols` is each backend's room for replicas. With 0 it keeps none, like release 0.1. */
  constructor({ backends = 1, budgetSymbols = 8000, oneWayMs = 1, ...options } = {}) {
    const shared = { budgetSymbols, logs: {}, sent: [], feeds: [] };
    super({
      random: () => 0,
      stepMs: (rows) => 10 + rows / 10,
      delaysMs: () => [oneWayMs],
      script,
      ...options,
      backends: 0,
      wrapConnect(connect, clock) {
        const recording = (url, listener) => {
          const link = connect(url, listener);
          return { ...link, send: (frame) => shared.sent.push(frame) && link.send(frame) };
        };
        shared.feeds.push(new ReplicaFeed(recording, shared.logs, clock));
        return shared.feeds.at(-1).connect;
      },
    });
    this.#shared = shared;
    shared.logs.head = (tenant) => {
      const { epoch, start, text } = this.#log(tenant);
      return { epoch, id: `log ${epoch}`, start, end: text.length / 3 };
    };
    shared.logs.read = async (tenant, id, from, to) => {
      const head = shared.logs.head(tenant);
      if (id !== head.id || from < head.start || to > head.end) return undefined;
      this.fetches.push(to - from);
      return { text: this.#log(tenant).text.slice(3 * from, 3 * to) };
    };
    for (const _ of range(backends)) this.add();
  }

  /** The present Dispatcher's feed. */
  get feed() {
    return this.#shared.feeds.at(-1);
  }

  /** Every frame that an edge has sent. */
  get sent() {
    return this.#shared.sent;
  }

  /** How many symbols each backend's replicas hold. */
  get held() {
    return [...this.backends.values()].map(({ replicas }) => replicas.stats.symbols);
  }

  start(url, overrides) {
    const budgetBytes = 6 * this.#shared.budgetSymbols;
    const replicas = new BackendReplicas({
      budgetBytes,
      clock: this.clock,
      createIndex: (maxPartLength) => this.#createIndex(url, maxPartLength),
      onError(error) {
        throw error;
      },
    });
    super.start(url, { replicas: budgetBytes > 0 ? replicas : undefined, ...overrides });
  }

  store(tenant, documents) {
    const log = this.#log(tenant);
    log.text = concat([log.text, toLog(documents)]);
    this.feed.announce(tenant);
  }

  dropOldest(tenant, symbols) {
    this.#log(tenant).start += symbols;
    this.feed.announce(tenant);
  }

  /** Resolves when the erasure would be acknowledged. */
  erase(tenant) {
    const epoch = `${this.#log(tenant).epoch}'`;
    this.#logs.set(tenant, { epoch, start: 0, text: new Uint8Array() });
    // A simulated Dispatcher that was replaced still serves the requests that it was opening.
    return Promise.all(this.#shared.feeds.map((feed) => feed.revoke(tenant, epoch)));
  }

  /** One of ANSWERS, as its commits. */
  ask(tenant, seed, speculation = {}, maxTokens = ANSWERS[seed].length) {
    const generation = {
      ...plainGeneration({ seed }),
      maxTokens,
      speculation: { minNodes: 5, maxNodes: 5, edgeOnly: false, ...speculation },
    };
    return Array.fromAsync(this.answer(generation, { tenant }));
  }

  /** Runs one request, and then lets any transfer finish. Returns who drafted its accepted tokens. */
  async run(...request) {
    const commits = await this.clock.run(this.ask(...request));
    await this.pass(3000);
    return commits.flatMap(({ acceptedFrom }) => acceptedFrom);
  }

  pass(ms) {
    return this.clock.run(sleep(this.clock, ms));
  }

  #log(tenant) {
    if (!this.#logs.has(tenant))
      this.#logs.set(tenant, { epoch: "0", start: 0, text: new Uint8Array() });
    return this.#logs.get(tenant);
  }

  #createIndex(url, maxPartLength) {
    const index = new SuffixIndex(kernel, sort, maxPartLength);
    const { clock } = this.backends.get(url) ?? {};
    const open = index.open.bind(index);
    index.open = (subject) => {
      const drafting = clock.charging(open(subject), subject);
      const draft = (...args) => {
        const made = drafting.draft(...args);
        this.onReplicaDraft(subject.seed, made.at);
        return made;
      };
      return { ...drafting, draft };
    };
    return index;
  }
}
