/** Times forced tool calls with and without speculation, and beside other servers. */
import { median, quantile, sum } from "../../core/util/statistics.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { interleave, MODES, type Rig, startRig } from "../live/rig.ts";
import { isLooping } from "../live/workloads.ts";
import { ask, firstModel, type Server } from "../peers/chat-client.ts";
import type { Report } from "../report.ts";
import { askForCall, readToolCases, takeEvenly } from "./cases.ts";
import { haveSameText, type Reply, requestReply } from "./reply.ts";

export interface ForcedCallFlags extends EngineFlags {
  peer: Server[];
  tools: string;
  count: number;
  maxTokens: number;
}

/** The time that a backend has spent so far. */
type Spent = Record<"engine_ms" | "grammar_ms", number>;

interface Timed extends Reply {
  /** The time to the first token of a request whose prompt is not cached. */
  prefillMs: number;
  spent?: Spent;
}

type Contender = (request: object) => Promise<Timed>;

const [PLAIN, SPECULATIVE] = ["outrider, plain", "outrider"];
const WARM_UP = askForCall({
  messages: [{ role: "user", content: "Is it raining in Oslo?" }],
  tools: [
    {
      type: "function",
      function: {
        name: "get_weather",
        parameters: {
          type: "object",
          properties: { city: { type: "string" } },
          required: ["city"],
        },
      },
    },
  ],
});

export async function* forcedCalls(flags: ForcedCallFlags): AsyncGenerator<Report> {
  const requests = takeEvenly(readToolCases(flags.tools), flags.count).map(askForCall);
  await using rig = await startRig(flags);
  const ours = { name: "Outrider", url: rig.url };
  // The modes share a backend, and must not share cached prompts. No answer is learnt.
  const inMode = (mode: keyof typeof MODES): Promise<Contender> =>
    createContender(
      ours,
      flags,
      { speculation: { ...MODES[mode], learn: false }, cache_salt: mode },
      rig,
    );
  const contenders: Record<string, Contender> = {
    [PLAIN]: await inMode("off"),
    [SPECULATIVE]: await inMode("on"),
  };
  for (const peer of flags.peer) contenders[peer.name] = await createContender(peer, flags, {});
  await interleave([WARM_UP], contenders);
  const rounds = await interleave(requests, contenders);
  yield {
    title: `${requests.length} forced calls, one at a time, at temperature 0`,
    rows: Object.keys(contenders).map((name) => summarize(name, rounds)),
  };
}

/**
 * A call's first chunk comes only with its name, so a stream does not show where prefill ends. A
 * request for one token therefore caches the prompt, and then the whole call is timed.
 */
async function createContender(
  server: Server,
  { maxTokens }: ForcedCallFlags,
  fields: object,
  rig?: Rig,
): Promise<Contender> {
  const shared = { model: await firstModel(server), temperature: 0, seed: 0, ...fields };
  const readSpent = async (): Promise<Spent | undefined> =>
    rig && ask<Spent>({ name: "The backend", url: rig.backends[0]!.url }, "/status");
  return async (request) => {
    const prefill = await requestReply(server, { ...shared, ...request, max_tokens: 1 });
    const before = await readSpent();
    const reply = await requestReply(server, { ...shared, ...request, max_tokens: maxTokens });
    const after = await readSpent();
    const spent = after && {
      engine_ms: after.engine_ms - before!.engine_ms,
      grammar_ms: after.grammar_ms - before!.grammar_ms,
    };
    return { ...reply, prefillMs: prefill.ms, spent };
  };
}

function summarize(name: string, rounds: Record<string, Timed>[]): Report["rows"][number] {
  const scored = rounds.filter((round) => isScored(round[name]!));
  const replies = scored.map((round) => round[name]!);
  const pairs = scored.filter((round) => isScored(round[SPECULATIVE]!));
  const ratios = pairs.map(
    (round) => measureSpeed(round[SPECULATIVE]!) / measureSpeed(round[name]!),
  );
  const total = (read: (reply: Timed) => number | undefined): number =>
    sum(replies.map((reply) => read(reply) ?? Number.NaN));
  const grammarMs = total(({ spent }) => spent?.grammar_ms);
  return {
    server: name,
    tokens_per_s: median(replies.map(measureSpeed)),
    outrider_over_it: median(ratios),
    lower_quartile: quantile(ratios, 0.25),
    upper_quartile: quantile(ratios, 0.75),
    pairs: ratios.length,
    prefill_ms: median(replies.map((reply) => reply.prefillMs)),
    call_ms: median(replies.map((reply) => reply.ms)),
    tokens_per_step: total((reply) => reply.tokens) / total((reply) => reply.steps || undefined),
    mask_percent: (100 * grammarMs) / (grammarMs + total(({ spent }) => spent?.engine_ms)),
    same_text: `${rounds.filter((round) => haveSameText(round[name]!, round[PLAIN]!)).length}/${rounds.length}`,
  };
}

/** An answer that was cut off or that loops is easy to draft, and so is left out. */
function isScored({ isFinished, calls }: Reply): boolean {
  return isFinished && calls.length > 0 && !isLooping(calls[0]!.arguments.split(/\s+/));
}

function measureSpeed({ tokens, ms }: Reply): number {
  return (1000 * tokens) / ms;
}
