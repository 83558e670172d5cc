/** One client for every OpenAI-compatible server, so that all are timed in the same way. */
import { errorMessage } from "../../core/protocol/errors.ts";
import { readEvents } from "../../sdk/events.ts";

export interface Server {
  name: string;
  /** The base URL, without /v1. */
  url: string;
}

export interface Answer {
  text: string;
  tokens: number;
  firstTokenMs: number;
  totalMs: number;
  /** The number of decode steps, which only Outrider reports. */
  steps?: number;
}

interface Chunk {
  choices?: { delta?: { content?: string | null } }[];
  usage?: { completion_tokens: number } | null;
  speculation?: { steps: number };
  error?: { message?: string };
}

export async function send(server: Server, path: string, body?: object): Promise<Response> {
  const init = { method: "POST", headers: { "content-type": "application/json" } };
  const response = await fetch(
    server.url + path,
    body && { ...init, body: JSON.stringify(body) },
  ).catch((error: Error) => {
    throw new Error(`${server.name} cannot be reached: ${errorMessage(error.cause ?? error)}`);
  });
  if (response.ok) return response;
  throw new Error(
    `${server.name} answered ${response.status} to ${path}: ${await response.text()}`,
  );
}

export async function ask<T>(server: Server, path: string, body?: object): Promise<T> {
  return (await (await send(server, path, body)).json()) as T;
}

export async function firstModel(server: Server): Promise<string | undefined> {
  return (await ask<{ data: { id: string }[] }>(server, "/v1/models")).data[0]?.id;
}

export async function timeChat(server: Server, request: object): Promise<Answer> {
  const startedAt = performance.now();
  const body = { ...request, stream: true, stream_options: { include_usage: true } };
  const response = await send(server, "/v1/chat/completions", body);
  const answer: Answer = {
    text: "",
    tokens: Number.NaN,
    firstTokenMs: Number.NaN,
    totalMs: Number.NaN,
  };
  for await (const { data } of readEvents(response.body!)) {
    if (data === "[DONE]") break;
    const { choices, usage, speculation, error }: Chunk = JSON.parse(data);
    if (error) throw new Error(`${server.name} failed in mid-answer: ${error.message}`);
    const text = choices?.[0]?.delta?.content ?? "";
    if (text && !answer.text) answer.firstTokenMs = performance.now() - startedAt;
    answer.text += text;
    answer.tokens = usage?.completion_tokens ?? answer.tokens;
    answer.steps = speculation?.steps ?? answer.steps;
  }
  if (Number.isNaN(answer.tokens)) throw new Error(`${server.name} sent no usage.`);
  return { ...answer, totalMs: performance.now() - startedAt };
}
