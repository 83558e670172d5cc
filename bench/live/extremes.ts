/**
 * Stress tests at ten times the usual number of clients, and size of prompt, session and upload.
 */
import { setTimeout as sleep } from "node:timers/promises";
import { median, quantile } from "../../core/util/statistics.ts";
import { APIError } from "../../sdk/index.ts";
import type { Report } from "../report.ts";
import { residentMb } from "./memory.ts";
import { type BenchFlags, MODES, type Rig, repeat, startRig } from "./rig.ts";
import { COPIES, openEnded } from "./workloads.ts";

const CAPACITY = 8;
const WINDOW_MS = 8000;
const RETRY_AFTER_MS = 1000;

export async function* overload(flags: BenchFlags): AsyncGenerator<Report> {
  await using rig = await startRig({ ...flags, maxRunning: CAPACITY, maxWaiting: 0 });
  await runClients(rig, CAPACITY); // Warms up.
  const runs = [];
  for (const clients of repeat(flags.rounds, () => [CAPACITY, 10 * CAPACITY]))
    runs.push({ clients, ...(await runClients(rig, clients)) });
  const rows = [...Map.groupBy(runs, ({ clients }) => clients)].map(([clients, own]) => {
    const [speeds, refusals] = [
      own.flatMap((one) => one.speeds),
      own.flatMap((one) => one.refusalsMs),
    ];
    return {
      clients,
      answered: speeds.length,
      tokens_per_s_each: median(speeds),
      refused: refusals.length,
      refusal_ms: median(refusals),
      refusal_p99_ms: quantile(refusals, 0.99),
    };
  });
  yield { title: `A backend with room for ${CAPACITY}`, rows };
}

/** Keeps `clients` clients sending requests for WINDOW_MS. After a 429, a client waits a second. */
async function runClients(
  rig: Rig,
  clients: number,
): Promise<{ speeds: number[]; refusalsMs: number[] }> {
  const [speeds, refusalsMs]: [number[], number[]] = [[], []];
  const endsAt = performance.now() + WINDOW_MS;
  const keepAsking = async (index: number): Promise<void> => {
    await sleep((RETRY_AFTER_MS * index) / clients);
    for (let startedAt = 0; performance.now() < endsAt; ) {
      try {
        startedAt = performance.now();
        const { tokens, decodeMs } = await rig.time(openEnded(index, 32), MODES.on);
        speeds.push((1000 * (tokens - 1)) / decodeMs);
      } catch (error) {
        if (!(error instanceof APIError && error.status === 429)) throw error;
        refusalsMs.push(performance.now() - startedAt);
        await sleep(RETRY_AFTER_MS);
      }
    }
  };
  await Promise.all(repeat(clients, (index) => [keepAsking(index)]));
  return { speeds, refusalsMs };
}

/** Times large prompts, sessions and uploads. The model needs a context of 4,096 tokens. */
export async function* sizes(flags: BenchFlags): AsyncGenerator<Report> {
  await using rig = await startRig(flags);
  const { client, backends } = rig;
  const words = COPIES.flatMap(({ prompt }) => String(prompt).split(" "));
  const prose = (count: number): string =>
    repeat(count, () => [words[Math.floor(Math.random() * words.length)]]).join(" ");
  const jobs: [name: string, usual: number, work: (size: number) => Promise<unknown>][] = [
    [
      "Words in a prompt",
      250,
      (size) => rig.time({ prompt: prose(size), max_tokens: 1 }, MODES.on),
    ],
    [
      "Turns in a session",
      15,
      async (size) => {
        const session = await client.sessions.create();
        for (let turn = 0; turn < size; turn++)
          await session.completions.create({ prompt: prose(8), max_tokens: 4 });
      },
    ],
    [
      "Words in an upload",
      25_000,
      (size) => client.datastore.add({ documents: repeat(size / 500, () => [prose(500)]) }),
    ],
  ];
  const rows: Report["rows"] = [];
  for (const [job, usual, work] of jobs) {
    await work(usual); // Warms up.
    for (const size of [usual, 10 * usual]) {
      const startedAt = performance.now();
      await work(size);
      const ms = performance.now() - startedAt;
      rows.push({
        job,
        size,
        ms,
        edge_mb: residentMb(),
        backend_mb: residentMb(backends[0]!.process.pid),
      });
    }
  }
  yield { title: "Ten times the size. Memory is resident after the job", rows };
}
