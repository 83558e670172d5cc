/** Times forced tool calls with and without speculation, and beside llama-server. */
import { median, quantile, sum } from "../../core/util/statistics.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { interleave, MODES, type Rig, startRig } from "../live/rig.ts";
import { isLooping } from "../live/workloads.ts";
import { ask, firstModel, type Server } from "../peers/chat-client.ts";
import type { Report } from "../report.ts";
import { askForCall, readToolCases, type ToolCase, takeEvenly } from "./cases.ts";
import { requestCall } from "./llama-server.ts";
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

type Contender = (one: ToolCase) => Promise<Timed>;
type Request = (one: ToolCase, maxTokens: number) => Promise<Reply>;

const [PLAIN, SPECULATIVE] = ["outrider, plain", "outrider"];
const WARM_UP: ToolCase = {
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
};

export async function* forcedCalls(flags: ForcedCallFlags): AsyncGenerator<Report> {
  const cases = takeEvenly(readToolCases(flags.tools), flags.count);
  await using rig = await startRig(flags);
  const ours = { name: "Outrider", url: rig.url };
  const model = await firstModel(ours);
  // The modes share a backend, and must not share cached prompts. No answer is learnt.
  const inMode = (mode: keyof typeof MODES): Contender => {
    const fields = {
      model,
      temperature: 0,
      speculation: { ...MODES[mode], learn: false },
      cache_salt: mode,
    };
    const request: Request = (one, max_tokens) =>
      requestReply(ours, { ...askForCall(one), ...fields, max_tokens });
    return (one) => timeCall(request, one, flags.maxTokens, rig);
  };
  const contenders: Record<string, Contender> = {
    [PLAIN]: inMode("off"),
    [SPECULATIVE]: inMode("on"),
  };
  for (const peer of flags.peer) {
    contenders[peer.name] = async (one) => {
      const { tokens } = await ask<{ tokens: number[] }>(ours, "/tokenize", {
        model,
        messages: one.messages,
        tools: one.tools,
        tool_choice: "required",
      });
      return timeCall(
        (_, maxTokens) => requestCall(peer, one, tokens, maxTokens),
        one,
        flags.maxTokens,
      );
    };
  }
  await interleave([WARM_UP], contenders);
  const rounds = await interleave(cases, contenders);
  yield {
    title: `${cases.length} forced calls, one at a time, at temperature 0`,
    rows: Object.keys(contenders).map((name) => summarize(name, rounds)),
  };
}

/**
 * A call's first chunk comes only with its name, so a stream does not show where prefill ends. A
 * request for one token therefore caches the prompt, and then the whole call is timed.
 */
async function timeCall(
  request: Request,
  one: ToolCase,
  maxTokens: number,
  rig?: Rig,
): Promise<Timed> {
  const readSpent = async (): Promise<Spent | undefined> =>
    rig && ask<Spent>({ name: "The backend", url: rig.backends[0]!.url }, "/status");
  const prefill = await request(one, 1);
  const before = await readSpent();
  const reply = await request(one, maxTokens);
  const after = await readSpent();
  const spent = after && {
    engine_ms: after.engine_ms - before!.engine_ms,
    grammar_ms: after.grammar_ms - before!.grammar_ms,
  };
  return { ...reply, prefillMs: prefill.ms, spent };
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
    with_prefill: median(
      pairs.map((round) => addPrefill(round[name]!) / addPrefill(round[SPECULATIVE]!)),
    ),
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

function addPrefill({ prefillMs, ms }: Timed): number {
  return prefillMs + ms;
}
