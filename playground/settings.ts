/** Reads the form's settings as request fields. */
import type { ChatOptions, FunctionDefinition, ToolChatParams } from "../sdk/index.ts";
import { byId } from "./dom.ts";

export type Mode = "chat" | "schema" | "tool" | "text";
export type SamplingFields = Required<Pick<ChatOptions, "temperature" | "max_tokens" | "seed">> &
  Pick<ChatOptions, "model">;
export type ChatFields = Pick<
  Partial<ToolChatParams>,
  "reasoning_effort" | "response_format" | "tools" | "tool_choice" | "parallel_tool_calls"
>;

export const readMode = (): Mode => byId("mode").value as Mode;

export function readSampling(): SamplingFields {
  const seed = byId("seed").valueAsNumber;
  return {
    model: byId("model").value || undefined,
    temperature: byId("temperature").valueAsNumber,
    max_tokens: byId("max-tokens").valueAsNumber,
    seed: Number.isNaN(seed) ? Math.floor(Math.random() * 1e6) : seed,
  };
}

/** A user's message must be answered with a call, and a tool's result with text. */
export function readChatFields(followsResult: boolean): ChatFields {
  const effort = byId("reasoning").value as ChatOptions["reasoning_effort"] | "";
  const fields: ChatFields = { reasoning_effort: effort || undefined };
  if (readMode() === "schema") {
    const json_schema = { name: "answer", schema: readJson<Record<string, unknown>>("schema") };
    fields.response_format = { type: "json_schema", json_schema };
  } else if (readMode() === "tool") {
    fields.tools = [{ type: "function", function: readJson<FunctionDefinition>("tool") }];
    fields.tool_choice = followsResult ? "none" : "required";
    fields.parallel_tool_calls = false;
  }
  return fields;
}

function readJson<T>(id: "schema" | "tool"): T {
  try {
    return JSON.parse(byId(id).value);
  } catch (cause) {
    throw new Error(`The ${id} is not valid JSON: ${(cause as Error).message}`, { cause });
  }
}
