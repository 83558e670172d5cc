/** Measures what a warm datastore is worth at a distance, with a replica on the backend and without. */
import { mkdtempDisposableSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { sum } from "../../core/util/statistics.ts";
import { type LocalBackend, startLocalBackend } from "../../local/local-backend.ts";
import type { CompletionParams, SpeculationParams } from "../../sdk/index.ts";
import { readPrompts } from "../prompts.ts";
import type { Report } from "../report.ts";
import { compare } from "./compare.ts";
import { type BenchFlags, MODES, type Rig, repeat, startRig } from "./rig.ts";
import { isLooping, openEnded } from "./workloads.ts";

export interface ReplicaFlags extends BenchFlags {
  prompts: string[];
  /** How many prompts of each file are answered to fill the datastore, and how many are scored. */
  warm: number;
  count: number;
}

interface Answer {
  tokens: number;
  steps: number;
  text: string;
}

const DELAYS_MS = [0, 40, 200];
const [ANSWER_TOKENS, TEMPERATURE, WARMING_STREAMS] = [96, 0.8, 32];
const SEEDS_FOR_SCORING = 10_000;
const FIVE_NODES = { min_nodes: 5, max_nodes: 5, learn: false };
/** Time for the last answers to be stored, or for a small replica to load. */
const SETTLE_MS = 1500;

export async function* replicas(flags: ReplicaFlags): AsyncGenerator<Report> {
  yield await measureAcceptance(flags);
  yield await measureOverhead(flags);
}

export async function measureAcceptance(flags: ReplicaFlags): Promise<Report> {
  await using parts = new AsyncDisposableStack();
  const stateDir = parts.use(mkdtempDisposableSync(join(tmpdir(), "outrider-bench-"))).path;
  const start = async (more: Partial<BenchFlags>): Promise<LocalBackend> =>
    parts.adopt(await startLocalBackend({ ...flags, ...more, variables: {}, onLog() {} }), (one) =>
      one.stop(),
    );
  const [withReplica, without] = [await start({}), await start({ datastoreReplicaMb: 0 })];
  const useRig = async <T>(
    { url }: LocalBackend,
    linkDelayMs: number,
    use: (rig: Rig) => Promise<T>,
  ): Promise<T> => {
    const backend = [url.replace("http", flags.link ?? "http")];
    await using rig = await startRig({ ...flags, stateDir, linkDelayMs, backend });
    // The first request has the Dispatcher and the backend load the datastore.
    await rig.time(openEnded(0, 8), MODES.on);
    await sleep(SETTLE_MS);
    return await use(rig);
  };

  const files = flags.prompts.map((path) => readPrompts(path).map(({ prompt }) => prompt));
  const scored = files.flatMap((prompts) => prompts.slice(0, flags.count));
  const warming = files.flatMap((prompts) => prompts.slice(flags.count, flags.count + flags.warm));
  const answerAll = async (rig: Rig, speculation: SpeculationParams): Promise<Answer[]> => {
    const answers: Answer[] = [];
    for (const [seed, prompt] of scored.entries())
      answers.push(await answer(rig, prompt, seed, speculation));
    return answers;
  };

  const [cold, storedTokens, awaited] = await useRig(
    without,
    0,
    async (rig) =>
      [
        await answerAll(rig, FIVE_NODES),
        await warmUp(rig, warming),
        await answerAll(rig, { ...FIVE_NODES, edge_only: true }),
      ] as const,
  );
  const isKept = awaited.map(({ text }) => !isLooping(text.split(/\s+/)));
  const score = (answers: Answer[]): number => {
    const kept = answers.filter((_, i) => isKept[i]);
    return sum(kept.map(({ tokens }) => tokens)) / sum(kept.map(({ steps }) => steps));
  };

  const rows: Report["rows"] = [];
  for (const delayMs of DELAYS_MS) {
    const edgeOnly = await useRig(without, delayMs, (rig) => answerAll(rig, FIVE_NODES));
    const served = await useRig(withReplica, delayMs, (rig) => answerAll(rig, FIVE_NODES));
    rows.push({
      round_trip_ms: delayMs,
      empty_datastore: score(cold),
      awaiting_the_edge: score(awaited),
      without_replica: score(edgeOnly),
      with_replica: score(served),
      of_awaiting: score(served) / score(awaited),
      same_text: `${served.filter(({ text }, i) => text === awaited[i]!.text).length}/${served.length}`,
      looping: isKept.filter((one) => !one).length,
    });
  }
  return { title: `Tokens a step with 5 nodes, and a datastore of ${storedTokens} tokens`, rows };
}

/** The datastore holds the prompts' own text, which is of no use to these answers. */
export async function measureOverhead(flags: ReplicaFlags): Promise<Report> {
  await using near = await startRig(flags);
  const backend = [near.backends[0]!.url.replace("http", flags.link ?? "http")];
  const documents = flags.prompts.flatMap((path) => readPrompts(path).map(({ prompt }) => prompt));
  const requests = repeat(4 * flags.rounds, (index) => [noise(index)]);
  const rows: Report["rows"] = [];
  for (const linkDelayMs of DELAYS_MS) {
    await using rig = await startRig({ ...flags, linkDelayMs, backend });
    await rig.client.datastore.add({ documents });
    await rig.time(noise(0), MODES.on);
    await sleep(SETTLE_MS);
    const [row] = await compare(rig, requests, ["on"]);
    rows.push({ round_trip_ms: linkDelayMs, ...row });
  }
  return { title: "Text that nothing predicts, against speculation off", rows };
}

/** At this temperature an answer is close to random tokens. */
function noise(index: number): CompletionParams {
  return { ...openEnded(index, 64), temperature: 2 };
}

/** Answers the prompts with learning on, and returns the datastore's size. */
async function warmUp(rig: Rig, prompts: readonly string[]): Promise<number> {
  const unanswered = prompts.entries();
  const keepAsking = async (): Promise<void> => {
    for (const [i, prompt] of unanswered)
      await answer(rig, prompt, SEEDS_FOR_SCORING + i, { min_nodes: 1, max_nodes: 1 });
  };
  await Promise.all(repeat(WARMING_STREAMS, () => [keepAsking()]));
  await sleep(SETTLE_MS);
  return (await rig.client.datastore.stats()).tokens;
}

async function answer(
  rig: Rig,
  content: string,
  seed: number,
  speculation: SpeculationParams,
): Promise<Answer> {
  const reply = await rig.client.chat.create({
    messages: [{ role: "user", content }],
    temperature: TEMPERATURE,
    max_tokens: ANSWER_TOKENS,
    seed,
    speculation,
  });
  const text = reply.choices[0]!.message.content ?? "";
  return { tokens: reply.usage.completion_tokens, steps: reply.speculation.steps, text };
}
