/**
 * Mixed requests for minutes on end, on every API, with tools and schemas. Each minute one backend is
 * killed three times and the datastore is erased. The other backend is never killed, and the edge
 * restarts only after the first minute, so their memory shows any growth. Every answer is checked
 * against the text that plain decoding gave beforehand.
 */
import { mkdtempDisposableSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { sum } from "../../core/util/statistics.ts";
import { type Edge, type EdgeOptions, startEdge } from "../../local/edge.ts";
import { type LocalBackend, startLocalBackend } from "../../local/local-backend.ts";
import { APIError, type CompletionParams, ConnectionError, Outrider } from "../../sdk/index.ts";
import { type Report, toMarkdown } from "../report.ts";
import { AGENT_CASES, streamAgentCase } from "./agent-cases.ts";
import { runErasureDrill } from "./erasure-drill.ts";
import { IsolateInspector, wasmBytes } from "./isolate-inspector.ts";
import { residentMb } from "./memory.ts";
import { type BenchFlags, MODES, repeat } from "./rig.ts";
import { COPIES, openEnded } from "./workloads.ts";

type Case = CompletionParams & { expected?: string };

const CLIENTS = 8;
/** One request in this many has a tool or a schema. */
const AGENT_PERIOD = 3;
const MB = 2 ** 20;
const MINUTE_MS = 60_000;
const SAMPLE_MS = 3000;
/** The prefix cache takes memory until it is full. At this size that is within the first minute. */
const KV_CACHE_MB = 128;
/** A request that takes this long has hung. */
const HUNG_MS = 120_000;
const MANNERS = [
  "whole",
  "stream",
  "session",
  "slow reader",
  "stream",
  "cancelled",
  "session",
] as const;
const SPECULATION = [
  MODES.on,
  { min_nodes: 6 },
  MODES.off,
  { min_nodes: 4, edge_only: true },
  MODES.on,
];

export async function* soak(flags: BenchFlags & { minutes: number }): AsyncGenerator<Report> {
  using state = mkdtempDisposableSync(join(tmpdir(), "outrider-soak-"));
  const { kvCacheMb = KV_CACHE_MB } = flags;
  const quiet = { ...flags, kvCacheMb, threads: 1, variables: {}, onLog(): void {} };
  const steady = await startLocalBackend(quiet);
  const victim = {
    current: await startLocalBackend(quiet),
    async restart(): Promise<void> {
      await victim.current.stop();
      victim.current = await startLocalBackend(quiet, [`--port=${readPort(victim.current)}`]);
    },
  };
  const variables = {
    OUTRIDER_BACKENDS: `${steady.url},${victim.current.url.replace("http", "ws")}`,
  };
  const options: EdgeOptions = {
    ...quiet,
    variables,
    host: "127.0.0.1",
    port: 0,
    http2: true,
    inspect: true,
    stateDir: state.path,
  };
  let edge = await startEdge(options);
  const client = new Outrider({ baseURL: edge.url });

  const cases: Case[] = [...COPIES, ...repeat(19, (i) => [openEnded(i, 16 + 6 * i)])];
  for (const one of cases)
    one.expected = (await client.completions.create({ ...one, speculation: MODES.off }))
      .choices[0]!.text;

  const agentTexts: string[] = [];
  for (const one of AGENT_CASES) agentTexts.push(await streamAgentCase(edge.url, one, MODES.off));
  if (agentTexts.includes("")) throw new Error("A forced call or a schema gave an empty answer.");

  const askAgent = async (i: number, speculation: object): Promise<string> => {
    const index = i % AGENT_CASES.length;
    const signal = AbortSignal.timeout(HUNG_MS);
    const text = await streamAgentCase(edge.url, AGENT_CASES[index]!, speculation, signal);
    return text === agentTexts[index] ? "right" : "wrong";
  };
  let outcomes: Record<string, number> = {};
  let [next, isOver] = [0, false];
  const keepAsking = async (): Promise<void> => {
    while (!isOver) {
      const i = next++;
      const speculation = SPECULATION[i % SPECULATION.length]!;
      const asking =
        i % AGENT_PERIOD === 0
          ? askAgent(Math.floor(i / AGENT_PERIOD / SPECULATION.length), speculation)
          : ask(client, { ...cases[i % cases.length]!, speculation }, MANNERS[i % MANNERS.length]!);
      const outcome = await asking.catch(nameOfError);
      // A client without retries would otherwise spin while the edge restarts.
      if (outcome === "connection_lost") await sleep(1000);
      outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
    }
  };
  const clients = repeat(CLIENTS, () => [keepAsking()]);
  const answers: Report["rows"] = [];
  const drills: Report["rows"] = [];
  const memory: Report["rows"] = [];
  for (let minute = 1; minute <= flags.minutes; minute++) {
    const [resident, drill] = await Promise.all([
      sampleMemory(steady, MINUTE_MS),
      sleep(MINUTE_MS / 6).then(() => runErasureDrill(client, victim, minute)),
    ]);
    isOver = minute === flags.minutes;
    // A forced collection would hide a growth of garbage, so one is made only before an edge stops.
    const live = minute === 1 || isOver ? await measureLiveMemory(edge) : {};
    if (isOver) await Promise.all(clients);
    answers.push({ minute, right: 0, wrong: 0, ...outcomes });
    outcomes = {};
    drills.push({ minute, ...drill });
    memory.push({ minute, ...resident, ...live });
    // A long run shows how it is going, and one that is stopped early still leaves its figures.
    console.error(
      toMarkdown({
        title: `Minute ${minute}`,
        rows: [{ ...answers.at(-1), ...drill, ...memory.at(-1) }],
      }),
    );
    if (minute === 1 && !isOver)
      edge = await edge.stop().then(() => startEdge({ ...options, port: readPort(edge) }));
  }
  await Promise.all([edge.stop(), steady.stop(), victim.current.stop()]);
  yield {
    title: `${CLIENTS} clients. One of two backends is killed three times a minute, and the edge restarts as minute 2 begins`,
    rows: answers,
  };
  yield { title: "The most tokens of a random answer that drafts supplied", rows: drills };
  yield {
    title: `Memory of the edge, and of the backend that is never killed, with a KV cache of ${kvCacheMb} MB`,
    rows: memory,
  };
}

function readPort({ url }: { url: string }): number {
  return Number(new URL(url).port);
}

/** Resident memory rises and falls with garbage collections, so this gives its mean and its peak. */
async function sampleMemory(
  backend: LocalBackend,
  durationMs: number,
): Promise<Record<string, number>> {
  const [edge, own]: [number[], number[]] = [[], []];
  for (const endsAt = Date.now() + durationMs; Date.now() < endsAt; ) {
    await sleep(SAMPLE_MS);
    edge.push(residentMb());
    own.push(residentMb(backend.process.pid));
  }
  return {
    backend_mb: sum(own) / own.length,
    backend_peak_mb: Math.max(...own),
    edge_mb: sum(edge) / edge.length,
    edge_peak_mb: Math.max(...edge),
  };
}

/** Measures the live heap and the WASM memory, which are what count against an isolate's 128 MB. */
async function measureLiveMemory(edge: Edge): Promise<Record<string, number>> {
  using inspector = await IsolateInspector.connect(edge);
  return {
    live_heap_mb: (await inspector.liveBytes()) / MB,
    wasm_mb: (await wasmBytes(edge.url)) / MB,
  };
}

async function ask(
  client: Outrider,
  { expected, ...params }: Case,
  manner: (typeof MANNERS)[number],
): Promise<string> {
  const options = { signal: AbortSignal.timeout(HUNG_MS) };
  if (manner === "whole")
    return (await client.completions.create(params, options)).choices[0]!.text === expected
      ? "right"
      : "wrong";
  const session =
    manner === "session" ? await client.sessions.create({ ttl_seconds: 30 }) : undefined;
  let text = "";
  for await (const { choices } of (session ?? client).completions.stream(params, options)) {
    text += choices[0]?.text ?? "";
    if (!expected!.startsWith(text)) return "wrong";
    if (manner === "cancelled" && text.length > expected!.length / 3) return "cancelled";
    if (manner === "slow reader") await sleep(30);
  }
  return text === expected ? "right" : "wrong";
}

function nameOfError(error: unknown): string {
  if (error instanceof APIError) return `error_${error.code}`;
  return error instanceof ConnectionError ? "connection_lost" : `unclear_${Object(error).name}`;
}
