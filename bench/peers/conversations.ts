/** Conversations that run at once on one long system prompt, on Outrider and on other servers. */

import type { Message } from "../../core/protocol/generation.ts";
import { median, quantile, sum } from "../../core/util/statistics.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { interleave, MODES, repeat, startRig } from "../live/rig.ts";
import { isLooping } from "../live/workloads.ts";
import { readPrompts, readSystemMessage } from "../prompts.ts";
import type { Report } from "../report.ts";
import { type Answer, firstModel, type Server, timeChat } from "./chat-client.ts";

export interface ConversationFlags extends EngineFlags {
  peer: Server[];
  prompts: string[];
  /** A file whose text is the system message of every conversation. */
  system: string;
  /** How many conversations run at once. */
  count: number;
  turns: number;
  rounds: number;
  maxTokens: number;
}

/** Each conversation's questions. */
type Script = string[][];

interface Run {
  /** Each conversation's answers. */
  answers: Answer[][];
  ms: number;
}

const OURS = "outrider";
/** Small models often loop when they are greedy, and a loop is easy to draft. */
const SAMPLING = { temperature: 0.8, top_p: 1, top_k: 0, min_p: 0 };

/**
 * Every server first answers one question, so that it has the system prompt cached. Then the servers
 * take turns at each round's conversations. No question is used in two rounds.
 */
export async function* conversations(flags: ConversationFlags): AsyncGenerator<Report> {
  const { count, turns } = flags;
  const scripts = writeScripts(flags);
  const opening: Message = { role: "system", content: readSystemMessage(flags.system) };
  await using rig = await startRig(flags);
  const ours = { speculation: { ...MODES.on, learn: false } };
  const all: Record<string, (script: Script) => Promise<Run>> = {
    [OURS]: await createContender({ name: OURS, url: rig.url }, flags, opening, ours),
  };
  for (const server of flags.peer)
    all[server.name] = await createContender(server, flags, opening, {});

  const [cold] = await interleave([[["Say hello."]]], all);
  const rounds = await interleave(scripts, all);
  const speeds = (name: string): number[] => rounds.map((round) => tokensPerSecond(round[name]!));
  yield {
    title: `${count} conversations of ${turns} turns at once, on one system prompt`,
    rows: Object.keys(all).map((name) => {
      const talks = rounds.flatMap((round) => round[name]!.answers);
      const answers = talks.flat();
      return {
        server: name,
        tokens_per_s: median(speeds(name)),
        outrider_over_it: median(speeds(name).map((speed, i) => speeds(OURS)[i]! / speed)),
        cold_first_token_ms: cold![name]!.answers[0]![0]!.firstTokenMs,
        first_turn_first_token_ms: median(firstTokenTimes(talks.map(([first]) => first!))),
        later_first_token_ms: median(firstTokenTimes(talks.flatMap((talk) => talk.slice(1)))),
        p95_first_token_ms: quantile(firstTokenTimes(answers), 0.95),
        tokens: sum(answers.map((answer) => answer.tokens)),
        looping: `${answers.filter(({ text }) => isLooping(text.split(/\s+/))).length}/${answers.length}`,
      };
    }),
  };
}

/** Deals the prompts out to the conversations in turn, because files are often sorted by topic. */
function writeScripts({ prompts, rounds, count, turns }: ConversationFlags): Script[] {
  const all = prompts.flatMap(readPrompts);
  const needed = rounds * count * turns;
  if (all.length < needed)
    throw new Error(`There are ${all.length} prompts, and these flags need ${needed}.`);
  const question = (index: number): string =>
    all[Math.floor((index * all.length) / needed)]!.prompt;
  return repeat(rounds, (round) => [
    repeat(count, (talk) => [
      repeat(turns, (turn) => [question((talk * turns + turn) * rounds + round)]),
    ]),
  ]);
}

async function createContender(
  server: Server,
  { maxTokens }: ConversationFlags,
  opening: Message,
  extra: object,
): Promise<(script: Script) => Promise<Run>> {
  const request = { model: await firstModel(server), max_tokens: maxTokens, ...SAMPLING, ...extra };
  const converse = async (questions: string[], seed: number): Promise<Answer[]> => {
    const messages = [opening];
    const answers: Answer[] = [];
    for (const content of questions) {
      messages.push({ role: "user", content });
      const answer = await timeChat(server, { ...request, messages, seed });
      messages.push({ role: "assistant", content: answer.text });
      answers.push(answer);
    }
    return answers;
  };
  return async (script) => {
    const startedAt = performance.now();
    const answers = await Promise.all(script.map(converse));
    return { answers, ms: performance.now() - startedAt };
  };
}

/** The total throughput, with the time of every prefill. */
function tokensPerSecond({ answers, ms }: Run): number {
  return (1000 * sum(answers.flat().map((answer) => answer.tokens))) / ms;
}

/** An empty answer has no first token. */
function firstTokenTimes(answers: Answer[]): number[] {
  return answers.map((answer) => answer.firstTokenMs).filter(Number.isFinite);
}
