/**
 * Mixed requests for minutes on end, on every API, with tools and schemas. Each minute a backend is killed three times and the datastore
 * is erased. The edge restarts once. Every answer is checked against the text that plain decoding
 * gave beforehand.
 */
import { mkdtempDisposableSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Edge, type EdgeOptions, startEdge } from "../../local/edge.ts";
import { startLocalBackend } from "../../local/local-backend.ts";
import { APIError, type CompletionParams, ConnectionError, Outrider } from "../../sdk/index.ts";
import type { Report } from "../report.ts";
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
  const quiet = { ...flags, threads: 1, variables: {}, onLog(): void {} };
  const steady = await startLocalBackend(quiet);
  const victim = {
    current: await startLocalBackend(quiet),
    async restart(): Promise<void> {
      await victim.current.stop();
      victim.current = await startLocalBackend(quiet, [`--port=${portOf(victim.current)}`]);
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
  const rows: Report["rows"] = [];
  for (let minute = 1; minute <= flags.minutes; minute++) {
    const ended = sleep(MINUTE_MS);
    await sleep(MINUTE_MS / 6);
    const drill = await runErasureDrill(client, victim, minute);
    const restartsEdge = minute === Math.ceil(flags.minutes / 3);
    if (restartsEdge)
      edge = await edge.stop().then(() => startEdge({ ...options, port: portOf(edge) }));
    await ended;
    isOver = minute === flags.minutes;
    if (isOver) await Promise.all(clients);
    const memory = { ...(await edgeMemory(edge)), backend_mb: residentMb(steady.process.pid) };
    rows.push({
      minute,
      edge: restartsEdge ? "restarted" : "",
      ...memory,
      ...drill,
      right: 0,
      wrong: 0,
      ...outcomes,
    });
    outcomes = {};
  }
  await Promise.all([edge.stop(), steady.stop(), victim.current.stop()]);
  yield { title: `${CLIENTS} clients, with one of two backends killed three times a minute`, rows };
}

function portOf({ url }: { url: string }): number {
  return Number(new URL(url).port);
}

/**
 * Measures the live heap and the WASM memory, which are what count against an isolate's 128 MB.
 * Resident memory would mislead: local workerd sets V8 no limit, so garbage accumulates.
 */
async function edgeMemory(edge: Edge): Promise<Record<string, number>> {
  using inspector = await IsolateInspector.connect(edge);
  const uncollectedMb = residentMb();
  const liveBytes = await inspector.liveBytes();
  return {
    edge_mb: uncollectedMb,
    edge_collected_mb: residentMb(),
    live_heap_mb: liveBytes / MB,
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
