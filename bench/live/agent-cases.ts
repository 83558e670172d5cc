/** Requests with a forced tool call or a schema, on the chat, Responses and Messages APIs. */
import { APIError, ConnectionError } from "../../sdk/errors.ts";
import { readEvents } from "../../sdk/events.ts";
import type { ToolChatChunk } from "../../sdk/index.ts";

export interface AgentCase {
  path: string;
  body: object;
  /** The content or arguments that one streamed event adds. */
  readText(event: never): string;
}

const CITIES = ["Lisbon", "Osaka", "Nairobi"];
const MAX_TOKENS = 48;
const NAME = "get_weather";
const schema = {
  type: "object",
  properties: { city: { type: "string", maxLength: 24 }, unit: { enum: ["C", "F"] } },
  required: ["city", "unit"],
  additionalProperties: false,
};

const chat = {
  path: "/v1/chat/completions",
  readText: ({ choices }: ToolChatChunk): string =>
    (choices[0]?.delta.content ?? "") +
    (choices[0]?.delta.tool_calls?.[0]?.function.arguments ?? ""),
};
const responses = {
  path: "/v1/responses",
  readText: ({ delta = "" }: { delta?: string }): string => delta,
};
const anthropic = {
  path: "/v1/messages",
  readText: ({ delta }: { delta?: { text?: string; partial_json?: string } }): string =>
    delta?.text ?? delta?.partial_json ?? "",
};

export const AGENT_CASES = CITIES.flatMap((city, seed): AgentCase[] => {
  const input = `What is the weather in ${city}? Answer in JSON.`;
  const sampling = { seed, temperature: 0.8 };
  const asChat = {
    ...sampling,
    messages: [{ role: "user", content: input }],
    max_tokens: MAX_TOKENS,
  };
  const asResponse = { ...sampling, input, max_output_tokens: MAX_TOKENS };
  const tool = { name: NAME, parameters: schema };
  const format = { name: NAME, schema };
  return [
    { ...chat, body: { ...asChat, response_format: { type: "json_schema", json_schema: format } } },
    {
      ...chat,
      body: { ...asChat, tools: [{ type: "function", function: tool }], tool_choice: "required" },
    },
    { ...responses, body: { ...asResponse, text: { format: { type: "json_schema", ...format } } } },
    {
      ...responses,
      body: { ...asResponse, tools: [{ type: "function", ...tool }], tool_choice: "required" },
    },
    {
      ...anthropic,
      body: {
        ...asChat,
        tools: [{ name: NAME, input_schema: schema }],
        tool_choice: { type: "any" },
      },
    },
  ];
});

/** Streams a case's answer, and returns all of its text. */
export async function streamAgentCase(
  url: string,
  { path, body, readText }: AgentCase,
  speculation: object,
  signal?: AbortSignal,
): Promise<string> {
  let text = "";
  try {
    const response = await fetch(url + path, {
      method: "POST",
      body: JSON.stringify({ ...body, speculation, stream: true }),
      signal,
    });
    if (!response.ok) throw new APIError(await response.json(), response);
    for await (const { data } of readEvents(response.body!)) {
      if (data === "[DONE]") break;
      const event = JSON.parse(data);
      const error = event.error ?? event.response?.error;
      if (error) throw new APIError({ error }, response);
      text += readText(event as never);
    }
  } catch (cause) {
    // This is how `fetch` reports a connection that was refused or cut.
    throw cause instanceof TypeError ? new ConnectionError(cause.message, { cause }) : cause;
  }
  return text;
}
