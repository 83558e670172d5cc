import { accessSync, constants, writeFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { dirname } from "node:path";
import { Command, InvalidArgumentError, Option } from "commander";
import type { BenchFlags } from "../../bench/live/rig.ts";
import type { Server } from "../../bench/peers/chat-client.ts";
import { growth } from "../../bench/replay/growth.ts";
import type { RecordFlags } from "../../bench/replay/record.ts";
import { REPLAY_DRAFTERS, type ReplayDrafter, replay, warmUp } from "../../bench/replay/replay.ts";
import { readTrace } from "../../bench/replay/trace.ts";
import { print, type Report, toMarkdown } from "../../bench/report.ts";
import { withSnakeCaseKeys } from "../../core/protocol/codec.ts";
import { MAX_DRAFT_NODES } from "../../core/protocol/draft.ts";
import { progressBar } from "../../local/progress.ts";
import { httpUrl, linkOption, whole, withEngineFlags } from "../options.ts";
import { promptsCommand } from "./prompts.ts";
import { simulateCommand } from "./simulate.ts";

interface TraceFlags {
  trace: string;
  nodes: number;
  json?: boolean;
}

type Suite<Flags = BenchFlags & { minutes: number }> = (flags: Flags) => AsyncGenerator<Report>;

const pool = () => import("../../bench/live/pool.ts");
const edgeLimits = () => import("../../bench/live/edge-limits.ts");

const SUITES: [name: string, description: string, load: () => Promise<Suite>][] = [
  [
    "single",
    "one stream: speedup, overhead and memory (the default)",
    async () => (await import("../../bench/live/single.ts")).single,
  ],
  [
    "near-ties",
    "how often rounding changes an answer",
    async () => (await import("../../bench/live/near-ties.ts")).nearTies,
  ],
  [
    "steps",
    "the bare engine's time for a step, by its rows and its context",
    async () => (await import("../../bench/engine/steps.ts")).steps,
  ],
  ["load", "1 to 32 streams at once", async () => (await pool()).load],
  ["delay", "one stream over links of 0 to 200 ms", async () => (await pool()).delay],
  ["prefill", "a stream's worst gap during a long prompt", async () => (await pool()).prefill],
  [
    "dispatcher",
    "the steps that one Dispatcher sustains",
    async () => (await edgeLimits()).dispatcher,
  ],
  [
    "datastore",
    "a replica's memory and draft time up to 64 million tokens, and the edge's at 4 million",
    async () => (await edgeLimits()).datastore,
  ],
  [
    "isolate",
    "the edge's memory with a full datastore, a --draft-model and 64 streams",
    async () => (await import("../../bench/live/isolate.ts")).isolate,
  ],
  [
    "cost",
    "the cost model's error, and the controller's own time",
    async () => (await import("../../bench/live/cost.ts")).cost,
  ],
  [
    "phases",
    "the controller against fixed tree sizes, as conditions change",
    async () => (await import("../../bench/live/phases.ts")).phases,
  ],
  [
    "drafters",
    "a --draft-model against n-grams",
    async () => (await import("../../bench/live/drafters.ts")).drafters,
  ],
  [
    "staged",
    "the staged modes, with a fitted --draft-model",
    async () => (await import("../../bench/live/staged.ts")).staged,
  ],
  [
    "soak",
    "mixed requests, while backends and the edge restart",
    async () => (await import("../../bench/live/soak.ts")).soak,
  ],
  [
    "overload",
    "ten times the clients that fit",
    async () => (await import("../../bench/live/overload.ts")).overload,
  ],
  [
    "sizes",
    "ten times the prompt, session and upload",
    async () => (await import("../../bench/live/extremes.ts")).sizes,
  ],
];

export function benchCommand(): Command {
  const bench = new Command("bench");
  for (const [name, description, load] of SUITES) {
    withEngineFlags(bench.command(name, { isDefault: name === "single" }))
      .description(description)
      .addOption(linkOption())
      .option("--rounds <n>", "more rounds give steadier figures", whole(1, 1000), 2)
      .option("--json", "print each table as one JSON object")
      .action(async (flags) => runSuite(await load(), flags));
  }
  const suite = (name: string): Command => bench.commands.find((one) => one.name() === name)!;
  suite("cost").option("--out <file>", "save the curve, for `bench simulate --cost`");
  suite("phases").option("--cost <file>", "a curve from `bench cost`, to check the simulator");
  suite("soak").option("--minutes <n>", "how long it runs", whole(1, 60), 10);

  withEngineFlags(bench.command("replicas"))
    .description("a warm datastore over links of 0 to 200 ms, with and without a replica")
    .addOption(linkOption())
    .requiredOption("--prompts <file...>", 'JSON Lines, each with a "prompt"')
    .option("--warm <n>", "prompts of each file that fill the datastore", whole(0), 160)
    .option("--count <n>", "prompts of each file to score", whole(1), 8)
    .option("--rounds <n>", "more rounds give steadier figures", whole(1, 1000), 2)
    .option("--json", "print each table as one JSON object")
    .action(async (flags) =>
      runSuite((await import("../../bench/live/replicas.ts")).replicas, flags),
    );

  withPeerFlags(bench.command("versus"))
    .description("chat prompts, beside any OpenAI-compatible servers")
    .option("--warm <n>", "other prompts that every server answers first", whole(0), 0)
    .option("--no-prediction", "send no prompt's prediction, which only Outrider takes")
    .option("--system <file>", "a system message for every request, as for a long context")
    .option("--streams <list>", "requests at once, such as 1,8", parseList(whole(1, 1024)), [1])
    .option(
      "--temperature <list>",
      "sampling temperatures, such as 0,0.8",
      parseList(temperature),
      [0],
    )
    .action(async (flags) => runSuite((await import("../../bench/peers/versus.ts")).versus, flags));
  withPeerFlags(bench.command("parity"))
    .description("compare prompt tokens and greedy text with llama-server's, on a GGUF file")
    .action(async (flags) => runSuite((await import("../../bench/peers/parity.ts")).parity, flags));

  withEngineFlags(bench.command("conversations"))
    .description("many conversations at once on one long system prompt, beside other servers")
    .addOption(linkOption())
    .option("--peer <name=url>", "a running server with the same model (repeatable)", addPeer, [])
    .requiredOption("--prompts <file...>", 'JSON Lines, each with a "prompt"')
    .requiredOption("--system <file>", "the system message of every conversation")
    .option("--count <n>", "conversations at once", whole(1, 1024), 16)
    .option("--turns <n>", "questions in each conversation", whole(1, 100), 2)
    .option("--rounds <n>", "more rounds give steadier figures", whole(1, 1000), 2)
    .option("--max-tokens <n>", "the longest answer", whole(1), 64)
    .option("--json", "print each table as one JSON object")
    .action(async (flags) =>
      runSuite((await import("../../bench/peers/conversations.ts")).conversations, flags),
    );

  withEngineFlags(bench.command("divergence"))
    .description("how far a quantised model's distributions lie from its f32 checkpoint's")
    .requiredOption("--reference <id-or-path>", "the checkpoint to run in f32")
    .requiredOption("--prompts <file...>", 'JSON Lines, each with a "prompt"')
    .option("--count <n>", "prompts to take from each file", whole(1), 8)
    .option("--json", "print each table as one JSON object")
    .action(async (flags) =>
      runSuite((await import("../../bench/engine/divergence.ts")).divergence, flags),
    );

  addStructuredCommands(bench);

  const drafter = new Option("--drafter <name>", "Outrider's own, or a baseline");
  withTraceFlags(bench.command("replay"))
    .description("score a drafter on recorded answers, with no model")
    .addOption(drafter.choices(REPLAY_DRAFTERS).default("outrider"))
    .option("--cold", "leave the datastore empty")
    .action(runReplay);
  withTraceFlags(bench.command("growth"))
    .description("replay a trace with more and more of it in the datastore")
    .action(({ trace, nodes, json }: TraceFlags) => print(growth(readTrace(trace), nodes), json));
  withEngineFlags(bench.command("record"))
    .description("record a model's answers as a trace")
    .requiredOption("--prompts <file>", 'JSON Lines, each with a "prompt"')
    .requiredOption("--out <file>", "where to write the trace")
    .option("--temperature <t>", "sampling temperature", temperature, 0)
    .option("--max-tokens <n>", "the longest answer", whole(1), 128)
    .action(runRecord);
  return bench.addCommand(simulateCommand()).addCommand(promptsCommand());
}

function addStructuredCommands(bench: Command): void {
  const schemas = [
    "--schemas <file>",
    'JSON Lines, each with a "schema" and perhaps "tests"',
  ] as const;
  const tools = ["--tools <file>", 'JSON Lines, each with "messages" and "tools"'] as const;
  const add = (name: string, description: string): Command =>
    withEngineFlags(bench.command(name))
      .description(description)
      .option("--json", "print each table as one JSON object");
  const withSizes = (command: Command): Command =>
    command
      .option("--count <n>", "requests of each kind", whole(1), 20)
      .option("--max-tokens <n>", "the longest answer", whole(1), 160);

  add("schemas", "which JSON Schemas are refused, and what the others accept")
    .requiredOption(...schemas)
    .action(async (flags) =>
      runSuite((await import("../../bench/structured/coverage.ts")).coverage, flags),
    );
  withSizes(add("validity", "check constrained answers and forced calls with Ajv"))
    .requiredOption(...schemas)
    .requiredOption(...tools)
    .action(async (flags) =>
      runSuite((await import("../../bench/structured/validity.ts")).validity, flags),
    );
  withSizes(add("calls", "forced tool calls, beside llama-server"))
    .requiredOption(...tools)
    .addOption(linkOption())
    .option("--peer <name=url>", "a running server with the same model (repeatable)", addPeer, [])
    .action(async (flags) =>
      runSuite((await import("../../bench/structured/forced-calls.ts")).forcedCalls, flags),
    );
}

function withPeerFlags(command: Command): Command {
  return withEngineFlags(command)
    .addOption(linkOption())
    .option("--peer <name=url>", "a running server with the same model (repeatable)", addPeer, [])
    .requiredOption("--prompts <file...>", 'JSON Lines, each with a "prompt"')
    .option("--count <n>", "prompts to score, for each table", whole(1), 20)
    .option("--max-tokens <n>", "the longest answer", whole(1), 128)
    .option("--json", "print each table as one JSON object");
}

function addPeer(text: string, peers: Server[]): Server[] {
  const [, name, url = text] = /^([^=/]+)=(.*)$/.exec(text) ?? [];
  return [...peers, { name: name ?? url, url: httpUrl(url).replace(/(\/v1)?\/*$/, "") }];
}

function withTraceFlags(command: Command): Command {
  return command
    .requiredOption("--trace <file>", "JSON: {warm: [{prompt, output}], test: [{prompt, output}]}")
    .option("--nodes <n>", "the most nodes in a draft", whole(0, MAX_DRAFT_NODES), 16)
    .option("--json", "print one JSON object");
}

async function runSuite<Flags>(
  suite: Suite<Flags>,
  flags: Flags & { json?: boolean },
): Promise<void> {
  console.error(
    `Measuring on ${availableParallelism()} × ${cpus()[0]?.model}. This takes minutes.\n`,
  );
  for await (const report of suite(flags)) print(report, flags.json);
  process.exit(0);
}

function runReplay(flags: TraceFlags & { drafter: ReplayDrafter; cold?: boolean }): void {
  const { trace, nodes, drafter, cold, json } = flags;
  const { warm, test } = readTrace(trace);
  const result = replay(warmUp(drafter, cold ? [] : warm), test, nodes);
  const row = withSnakeCaseKeys({ drafter, nodes, ...result }) as Report["rows"][number];
  console.log(json ? JSON.stringify(row) : toMarkdown({ title: trace, rows: [row] }));
}

async function runRecord(flags: RecordFlags & { out: string }): Promise<void> {
  const { record } = await import("../../bench/replay/record.ts");
  accessSync(dirname(flags.out), constants.W_OK);
  const trace = await record(flags, progressBar());
  writeFileSync(flags.out, JSON.stringify(trace));
  console.log(
    `Wrote ${trace.warm.length} answers to warm with, and ${trace.test.length} to score.`,
  );
}

function temperature(text: string): number {
  if (text.trim() && Number(text) >= 0 && Number(text) <= 2) return Number(text);
  throw new InvalidArgumentError("Expected a number from 0 to 2.");
}

function parseList<T>(parse: (text: string) => T): (text: string) => T[] {
  return (text) => text.split(",").map(parse);
}
