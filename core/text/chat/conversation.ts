/** A request's messages and tools, and the values that a chat template is given for them. */
import type { Message, Tool } from "../../protocol/chat.ts";
import { errorMessage, OutriderError } from "../../protocol/errors.ts";
import { parseJson } from "../jinja/json.ts";
import type { Dict, Value } from "../jinja/values.ts";

export interface Call {
  id: string;
  name: string;
  arguments: Dict;
  /** The arguments as JSON text, for templates that take them so. */
  text: string;
}

export interface Turn extends Omit<Message, "toolCalls"> {
  calls: Call[];
}

export interface Conversation {
  turns: Turn[];
  /** Each tool's name, description and parameters, as in OpenAI's API. */
  tools: Dict[];
}

/** Protects the markers in a user's text. An assistant's text may keep the markers that it writes. */
export type Escape = (text: string, isAssistantText?: boolean) => string;

export function readConversation(
  messages: readonly Message[],
  tools: readonly Tool[],
  protect: Escape,
): Conversation {
  const protectAny = (text: string | undefined): string | undefined => text && protect(text);
  const turns = messages.map(
    ({ role, content, name, reasoning, toolCalls = [], toolCallId }): Turn => ({
      role,
      content: protect(content, role === "assistant"),
      name: protectAny(name),
      reasoning: protectAny(reasoning),
      toolCallId: protectAny(toolCallId),
      calls: toolCalls.map((call) => ({
        id: protect(call.id),
        name: protect(call.name),
        arguments: readArguments(call.arguments, protect),
        text: protect(call.arguments || "{}"),
      })),
    }),
  );
  const described = tools.map(({ name, description, parameters, strict }) =>
    toDict({
      name: protect(name),
      description: protectAny(description),
      parameters: parameters && readObject(parameters, "tools", protect),
      strict,
    }),
  );
  return { turns, tools: described };
}

/** Parses a request's JSON object, or throws an error that blames the field `param`. */
export function readObject(json: string, param: string, protect: Escape): Dict {
  let problem = "It is not an object.";
  try {
    const value = parseJson(json, protect);
    if (value instanceof Map) return value;
  } catch (error) {
    problem = error instanceof SyntaxError ? "It is not valid." : errorMessage(error);
  }
  throw new OutriderError(
    "invalid_request",
    `${param}: some JSON cannot be used. ${problem}`,
    param,
  );
}

/** A call that was cut off comes back in the next request, and must not end the conversation. */
function readArguments(json: string, protect: Escape): Dict {
  try {
    return readObject(json.trim() || "{}", "messages", protect);
  } catch {
    return toDict({ arguments: protect(json) });
  }
}

/** Leaves out the fields that are undefined. */
export function toDict(fields: Record<string, Value>): Dict {
  return new Map(Object.entries(fields).filter(([, value]) => value !== undefined));
}

export function toToolValue(tool: Dict): Dict {
  return toDict({ type: "function", function: tool });
}

export function toMessageValue(turn: Turn, argumentsAsText: boolean): Dict {
  const calls = turn.calls.map(({ id, name, ...call }) =>
    toDict({
      id,
      type: "function",
      function: toDict({ name, arguments: argumentsAsText ? call.text : call.arguments }),
    }),
  );
  return toDict({
    role: turn.role,
    content: turn.content,
    name: turn.name,
    // Templates read either name, and transformers sets both.
    reasoning_content: turn.reasoning,
    thinking: turn.reasoning,
    tool_calls: calls.length > 0 ? calls : undefined,
    tool_call_id: turn.toolCallId,
  });
}
