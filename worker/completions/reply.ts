/**
 * Words answers as chunks. The same commits always give the same chunks, so a
 * session's stream is resumed by counting them.
 */
import type { Answers } from "./answers.ts";
import { chatDelta, type Piece, PieceReader, textChoice } from "./choices.ts";
import { buildTrace, UsageCounter } from "./usage-counter.ts";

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
  chat: ["chat.completion.chunk", chatDelta],
  text: ["text_completion", textChoice],
} as const;

export async function* replyChunks(reply: Reply, answers: Answers): AsyncGenerator<object> {
  const [object, choiceOf] = WORDING[reply.route];
  const head = headOf(reply, object, answers);
  const tally = new UsageCounter(answers.promptLengths, reply.n);
  const closing = { seed: reply.seed, speculation: tally.speculation };
  const pieces = new PieceReader();
  const chunk = (piece: Piece): object => ({
    ...head,
    ...(reply.includeUsage && { usage: reply.runningUsage ? structuredClone(tally.usage) : null }),
    choices: [choiceOf(piece)],
  });

  if (reply.route === "chat") yield* answers.promptLengths.map((_, index) => chunk({ index }));
  let unfinished = answers.promptLengths.length;
  for await (const [index, event] of answers.events) {
    const piece = pieces.read(index, event);
    if (event.type === "echo") {
      yield chunk(piece);
      continue;
    }
    tally.add(index, event);
    if (reply.trace) yield { ...chunk(piece), trace: buildTrace(event) };
    else if (event.text || event.logprobs || event.echo) yield chunk(piece);
    if (!event.finish) continue;
    yield { ...chunk({ index, ending: event.finish.reason }), ...(--unfinished === 0 && closing) };
  }
  if (reply.includeUsage) yield { ...head, choices: [], usage: tally.usage, ...closing };
}

export function headOf(
  { id, created, model }: Reply,
  object: string,
  { fingerprint }: Answers,
): object {
  return { id, object, created, model, system_fingerprint: `fp_${fingerprint.slice(0, 12)}` };
}
