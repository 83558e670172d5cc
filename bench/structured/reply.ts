/** Sends a chat request, streamed or not, and reads the reply into one form. */
import { readEvents } from "../../sdk/events.ts";
import { type Server, send } from "../peers/chat-client.ts";

export interface Reply {
  content: string;
  calls: { name: string; arguments: string }[];
  /** Whether it ended by itself, and not at the token cap. */
  isFinished: boolean;
  tokens: number;
  /** The number of decode steps, which only Outrider reports. */
  steps: number;
  ms: number;
}

interface Message {
  content?: string | null;
  tool_calls?: { index?: number; function: { name?: string; arguments?: string } }[];
}

interface Chunk {
  choices?: { message?: Message; delta?: Message; finish_reason?: string | null }[];
  usage?: { completion_tokens: number } | null;
  speculation?: { steps: number };
  error?: { message: string };
}

export async function requestReply(
  server: Server,
  request: object,
  stream = false,
): Promise<Reply> {
  const startedAt = performance.now();
  const body = stream ? { ...request, stream, stream_options: { include_usage: true } } : request;
  const response = await send(server, "/v1/chat/completions", body);
  const reply: Reply = { content: "", calls: [], isFinished: false, tokens: 0, steps: 0, ms: 0 };
  if (!stream) addChunk(reply, (await response.json()) as Chunk);
  else
    for await (const { data } of readEvents(response.body!))
      if (data !== "[DONE]") addChunk(reply, JSON.parse(data));
  return { ...reply, ms: performance.now() - startedAt };
}

export function haveSameText(a: Reply, b: Reply): boolean {
  return a.content === b.content && JSON.stringify(a.calls) === JSON.stringify(b.calls);
}

function addChunk(
  reply: Reply,
  { choices: [choice] = [], usage, speculation, error }: Chunk,
): void {
  if (error) throw new Error(`An answer failed: ${error.message}`);
  const { content, tool_calls = [] } = choice?.message ?? choice?.delta ?? {};
  reply.content += content ?? "";
  for (const { index = reply.calls.length, function: part } of tool_calls) {
    reply.calls[index] ??= { name: "", arguments: "" };
    reply.calls[index].name += part.name ?? "";
    reply.calls[index].arguments += part.arguments ?? "";
  }
  if (choice?.finish_reason) reply.isFinished = choice.finish_reason !== "length";
  reply.tokens = usage?.completion_tokens ?? reply.tokens;
  reply.steps = speculation?.steps ?? reply.steps;
}
