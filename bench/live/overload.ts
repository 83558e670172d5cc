/**
 * How much speed admitted requests keep while ten times as many clients as fit are asking. The load
 * alternates without a pause, so that both rows have a full batch, the same prompts and the same drift.
 */
import { once } from "node:events";
import { Agent, type IncomingMessage, request } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { median, quantile, sum } from "../../core/util/statistics.ts";
import type { Report } from "../report.ts";
import { type BenchFlags, repeat, startRig } from "./rig.ts";
import { openEnded } from "./workloads.ts";

const CAPACITY = 8;
const CROWD = 10 * CAPACITY;
const PROMPTS = 32;
const ANSWER_TOKENS = 32;
const PAIRS_PER_ROUND = 2;
const WARM_UP_MS = 5000;
const PHASE_MS = 4000;
/** Clients join and leave over this long, which is not measured. It is also the server's Retry-After. */
const RETRY_AFTER_MS = 1000;

/** From an answer's first token to its last, or from a request to its refusal. */
interface Span {
  from: number;
  to: number;
}

interface Phase extends Span {
  clients: number;
}

export async function* overload(flags: BenchFlags): AsyncGenerator<Report> {
  await using rig = await startRig({ ...flags, maxRunning: CAPACITY, maxWaiting: 0 });
  const clients = new Clients(rig.url);
  await clients.run(CROWD, WARM_UP_MS);
  const phases: Phase[] = [];
  for (const count of repeat(PAIRS_PER_ROUND * flags.rounds, () => [CAPACITY, CROWD]))
    phases.push(await clients.run(count, PHASE_MS));
  phases.push(await clients.run(CAPACITY, PHASE_MS));
  await clients.stop();

  const rows = [...Map.groupBy(phases, (phase) => phase.clients)].map(([count, own]) => {
    const seconds = sum(own.map(measure)) / 1000;
    const refusalsMs = findWithin(clients.refusals, own).map(measure);
    const busyMs = own.flatMap((phase) => clients.answers.map((one) => overlap(one, phase)));
    return {
      clients: count,
      answered: findWithin(clients.answers, own).length,
      mean_decoding: sum(busyMs) / 1000 / seconds,
      tokens_per_s_each: findSpeed(clients.answers, own),
      refused_per_s: refusalsMs.length / seconds,
      refusal_ms: median(refusalsMs),
      refusal_p99_ms: quantile(refusalsMs, 0.99),
    };
  });
  yield { title: `A backend with room for ${CAPACITY}`, rows };

  const ratios = phases.flatMap((phase, i) =>
    phase.clients === CROWD
      ? findSpeed(clients.answers, [phase]) /
        findSpeed(clients.answers, [phases[i - 1]!, phases[i + 1]!])
      : [],
  );
  const [lowest, highest] = [Math.min(...ratios), Math.max(...ratios)];
  yield {
    title: `The speed kept with ${CROWD} clients, over that with ${CAPACITY} just before and after`,
    rows: [{ phases: ratios.length, median: median(ratios), lowest, highest }],
  };
}

/** Each client asks again at once after an answer, and a second after a 429. */
class Clients {
  readonly answers: Span[] = [];
  readonly refusals: Span[] = [];
  readonly #url: string;
  readonly #agent = new Agent({ keepAlive: true });
  readonly #loops: Promise<void>[] = [];
  readonly #failure = Promise.withResolvers<never>();
  #active = 0;
  #wanted = 0;
  #nextPrompt = 0;

  constructor(url: string) {
    this.#url = url;
  }

  async run(clients: number, durationMs: number): Promise<Phase> {
    const joining = clients - this.#active;
    this.#wanted = clients;
    for (let i = 0; i < joining; i++)
      this.#loops.push(this.#ask((RETRY_AFTER_MS * i) / joining).catch(this.#failure.reject));
    const from = performance.now() + RETRY_AFTER_MS;
    await Promise.race([sleep(RETRY_AFTER_MS + durationMs), this.#failure.promise]);
    return { clients, from, to: performance.now() };
  }

  async stop(): Promise<void> {
    this.#wanted = 0;
    await Promise.race([this.#failure.promise, Promise.all(this.#loops)]);
    this.#agent.destroy();
  }

  /** Only a client that was refused leaves when there are too many, so that the batch stays full. */
  async #ask(delayMs: number): Promise<void> {
    this.#active++;
    await sleep(delayMs);
    while (this.#wanted > 0) {
      if (await this.#send()) continue;
      await sleep(RETRY_AFTER_MS);
      if (this.#active > this.#wanted) break;
    }
    this.#active--;
  }

  /**
   * Resolves to whether the request was admitted. These clients share the model's cores, as real ones
   * do not, so they use `node:http`: `fetch` takes about twice the CPU for each request.
   */
  async #send(): Promise<boolean> {
    const sentAt = performance.now();
    const body = JSON.stringify({
      ...openEnded(this.#nextPrompt % PROMPTS, ANSWER_TOKENS),
      stream: true,
      speculation: { learn: false },
      cache_salt: crypto.randomUUID(),
    });
    const headers = { "content-type": "application/json" };
    const options = { method: "POST", headers, agent: this.#agent };
    const sent = request(`${this.#url}/v1/completions`, options).end(body);
    const [response] = (await once(sent, "response")) as [IncomingMessage];
    if (response.statusCode === 200) this.#nextPrompt++;
    let [text, firstAt]: [string, number | undefined] = ["", undefined];
    response.on("data", (bytes) => {
      firstAt ??= performance.now();
      text += bytes;
    });
    await once(response, "end");
    if (response.statusCode === 429) {
      this.refusals.push({ from: sentAt, to: performance.now() });
      return false;
    }
    if (!text.includes('"finish_reason":"length"')) throw new Error(`An answer failed: ${text}`);
    this.answers.push({ from: firstAt!, to: performance.now() });
    return true;
  }
}

/** The tokens a second of one answer. An answer that crosses a phase's end counts for its part inside. */
function findSpeed(answers: readonly Span[], phases: readonly Span[]): number {
  let [tokens, ms] = [0, 0];
  for (const answer of answers) {
    const insideMs = sum(phases.map((phase) => overlap(answer, phase)));
    tokens += ((ANSWER_TOKENS - 1) * insideMs) / measure(answer);
    ms += insideMs;
  }
  return (1000 * tokens) / ms;
}

function findWithin(spans: readonly Span[], phases: readonly Span[]): Span[] {
  return spans.filter(({ to }) => phases.some((phase) => phase.from <= to && to < phase.to));
}

function overlap(a: Span, b: Span): number {
  return Math.max(0, Math.min(a.to, b.to) - Math.max(a.from, b.from));
}

function measure({ from, to }: Span): number {
  return to - from;
}
