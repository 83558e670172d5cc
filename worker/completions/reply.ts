/**
 * Words answers as one object, or as chunks. The same commits always give the same chunks, so a
 * session's stream is resumed by counting them.
 */
import type { Commit } from "../../core/link/frames.ts";
import type { Answers } from "./answers.ts";
import { chatChoice, chatDelta, type Ending, textChoice } from "./choices.ts";
import { Tally, traceOf } from "./tally.ts";

/** Sessions store this with each turn: see docs/formats.md. */
export interface Reply {
  route: "chat" | "text";
  id: string;
  created: number;
  model: string;
  seed: number;
  n: number;
  includeUsage: boolean;
  /** A stored turn may lack this, which means false. */
  runningUsage?: boolean;
  trace: boolean;
}

const WORDING = {
  chat: { whole: ["chat.completion", chatChoice], chunk: ["chat.completion.chunk", chatDelta] },
  text: { whole: ["text_completion", textChoice], chunk: ["text_completion", textChoice] },
} as const;

export async function wholeReply(reply: Reply, answers: Answers): Promise<object> {
  const [object, choiceOf] = WORDING[reply.route].whole;
  const tally = new Tally(answers.promptLengths, reply.n);
  const runs = answers.promptLengths.map((): Commit[] => []);
  for await (const [index, commit] of answers.commits) {
    runs[index]!.push(commit);
    tally.add(index, commit);
  }
  const choices = runs.map((commits, index) => {
    const echoLength = commits[0]!.echo?.text.length ?? 0;
    return choiceOf({ index, commits, ending: commits.at(-1)!.finish!.reason, echoLength });
  });
  const { usage, speculation } = tally;
  return { ...headOf(reply, object, answers), choices, usage, seed: reply.seed, speculation };
}

export async function* replyChunks(reply: Reply, answers: Answers): AsyncGenerator<object> {
  const [object, choiceOf] = WORDING[reply.route].chunk;
  const head = headOf(reply, object, answers);
  const tally = new Tally(answers.promptLengths, reply.n);
  const closing = { seed: reply.seed, speculation: tally.speculation };
  const echoLengths = answers.promptLengths.map(() => 0);
  const chunk = (index: number, commits: Commit[], ending: Ending = null): object => ({
    ...head,
    ...(reply.includeUsage && { usage: reply.runningUsage ? structuredClone(tally.usage) : null }),
    choices: [choiceOf({ index, commits, ending, echoLength: echoLengths[index]! })],
  });

  if (reply.route === "chat") yield* echoLengths.map((_, index) => chunk(index, []));
  let unfinished = echoLengths.length;
  for await (const [index, commit] of answers.commits) {
    tally.add(index, commit);
    if (commit.echo) echoLengths[index] = commit.echo.text.length;
    if (reply.trace) yield { ...chunk(index, [commit]), trace: traceOf(commit) };
    else if (commit.text || commit.logprobs || commit.echo) yield chunk(index, [commit]);
    if (!commit.finish) continue;
    yield { ...chunk(index, [], commit.finish.reason), ...(--unfinished === 0 && closing) };
  }
  if (reply.includeUsage) yield { ...head, choices: [], usage: tally.usage, ...closing };
}

function headOf({ id, created, model }: Reply, object: string, { fingerprint }: Answers): object {
  return { id, object, created, model, system_fingerprint: `fp_${fingerprint.slice(0, 12)}` };
}
