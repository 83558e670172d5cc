import { Completions } from "./completions.ts";
import { OutriderError } from "./errors.ts";
import type { Http, RequestOptions } from "./http.ts";
import type * as api from "./types.ts";

/** A tool, with the function that runs it. */
export interface RunnableTool extends api.FunctionDefinition {
  /** Gets the call's parsed arguments. A result that is not text is sent to the model as JSON. */
  run(args: never): unknown;
}

export interface RunToolsParams extends Omit<api.ToolChatParams, "tools" | "n"> {
  tools: RunnableTool[];
}

export interface RunToolsOptions extends RequestOptions {
  /** The most requests to make. Default: 10. */
  maxTurns?: number;
}

export interface ToolRun {
  /** The last answer, which has no calls. */
  completion: api.ToolChatCompletion;
  /** The messages that were given, then every answer and every tool's result. */
  messages: api.ToolChatMessage[];
}

type AnyParams = api.ChatParams | api.ToolChatParams;

/** Calls the chat API. With `tools`, the types of an answer allow calls, and content that is null. */
export class Chat {
  readonly #completions: Completions<AnyParams, api.ToolChatCompletion, api.ToolChatChunk>;
  readonly #session: string | undefined;

  constructor(http: Http, session?: string) {
    this.#completions = new Completions(http, "/chat/completions", session);
    this.#session = session;
  }

  /** Resolves to the whole answer. */
  create(params: api.ToolChatParams, options?: RequestOptions): Promise<api.ToolChatCompletion>;
  create(params: api.ChatParams, options?: RequestOptions): Promise<api.ChatCompletion>;
  create(params: AnyParams, options?: RequestOptions): Promise<api.ToolChatCompletion> {
    return this.#completions.create(params, options);
  }

  /** Nothing is sent until the loop starts, and leaving the loop closes the request. */
  stream(params: api.ToolChatParams, options?: RequestOptions): AsyncGenerator<api.ToolChatChunk>;
  stream(params: api.ChatParams, options?: RequestOptions): AsyncGenerator<api.ChatChunk>;
  stream(params: AnyParams, options?: RequestOptions): AsyncGenerator<api.ToolChatChunk> {
    return this.#completions.stream(params, options);
  }

  /**
   * Resolves to an answer that matches a JSON schema. Throws if the answer was cut off.
   *
   * @example
   * const { value } = await client.chat.parse<{ city: string }>({ messages, schema });
   */
  async parse<T = unknown>(
    { schema, ...params }: Omit<api.ChatParams, "response_format" | "n"> & { schema: object },
    options?: RequestOptions,
  ): Promise<{ value: T; completion: api.ChatCompletion }> {
    const json_schema = { name: "answer", schema: { ...schema } };
    const response_format = { type: "json_schema", json_schema } as const;
    const completion = await this.create({ ...params, response_format }, options);
    const { message, finish_reason } = completion.choices[0]!;
    if (finish_reason === "length") throw cutOff("The answer");
    try {
      return { value: JSON.parse(message.content), completion };
    } catch (cause) {
      throw new OutriderError("The answer ended before its JSON did.", { cause });
    }
  }

  /**
   * Runs the model's calls and sends it their results, until it answers without one. A forced
   * `tool_choice` holds for the first request alone. An error that a tool throws ends the run.
   *
   * @example
   * const tools = [{ name: "get_time", run: () => new Date().toISOString() }];
   * const { completion } = await client.chat.runTools({ messages, tools });
   */
  async runTools(params: RunToolsParams, options: RunToolsOptions = {}): Promise<ToolRun> {
    const { maxTurns = 10, signal, idempotencyKey } = options;
    const tools = params.tools.map(({ run, ...definition }) => ({
      type: "function" as const,
      function: definition,
    }));
    const isRemembered = (this.#session ?? params.session) !== undefined;
    const messages = [...params.messages];
    let request: api.ToolChatParams = { ...params, tools };
    for (let turn = 1; ; turn++) {
      const key = idempotencyKey && `${idempotencyKey}-${turn}`;
      const completion = await this.create(request, { signal, idempotencyKey: key });
      const { message, finish_reason } = completion.choices[0]!;
      messages.push(message);
      if (!message.tool_calls) return { completion, messages };
      if (finish_reason === "length") throw cutOff("A call");
      if (turn >= maxTurns)
        throw new OutriderError(`The model still calls tools after ${turn} turns.`);

      const results = await Promise.all(
        message.tool_calls.map((one) => runCall(one, params.tools)),
      );
      messages.push(...results);
      const tool_choice = relaxChoice(params.tool_choice);
      request = { ...request, tool_choice, messages: isRemembered ? results : messages };
    }
  }
}

/** Joins one choice's chunks into the message that an unstreamed request would have returned. */
export function collectMessage(chunks: Iterable<api.ToolChatChunk>, index = 0): api.AnswerMessage {
  const message: api.AnswerMessage = { role: "assistant", content: "", refusal: null };
  const choices = Array.from(chunks).flatMap((chunk) => chunk.choices);
  for (const { delta } of choices.filter((choice) => choice.index === index)) {
    message.content += delta.content ?? "";
    if (delta.reasoning_content)
      message.reasoning_content = (message.reasoning_content ?? "") + delta.reasoning_content;
    for (const { index: call, id = "", function: piece } of delta.tool_calls ?? []) {
      const { name = "" } = piece;
      message.tool_calls ??= [];
      message.tool_calls[call] ??= { id, type: "function", function: { name, arguments: "" } };
      message.tool_calls[call].function.arguments += piece.arguments;
    }
  }
  return message.tool_calls && message.content === "" ? { ...message, content: null } : message;
}

/** The model is told of a call that cannot be run, so that it can try again. */
async function runCall(call: api.ToolCall, tools: RunnableTool[]): Promise<api.ToolResult> {
  const reply = (content: string) => ({ role: "tool", tool_call_id: call.id, content }) as const;
  const tool = tools.find(({ name }) => name === call.function.name);
  if (!tool) return reply(`Error: there is no tool named ${call.function.name}.`);
  let args: unknown;
  try {
    args = JSON.parse(call.function.arguments);
  } catch {
    return reply("Error: the arguments are not valid JSON.");
  }
  const result = await tool.run(args as never);
  return reply(typeof result === "string" ? result : (JSON.stringify(result) ?? ""));
}

/** Lets the model answer without a call, and keeps any limit on which tools it may call. */
function relaxChoice(choice: RunToolsParams["tool_choice"]): RunToolsParams["tool_choice"] {
  if (typeof choice !== "object" || choice.type !== "allowed_tools") return undefined;
  return { ...choice, allowed_tools: { ...choice.allowed_tools, mode: "auto" } };
}

function cutOff(what: string): OutriderError {
  return new OutriderError(`${what} was cut off by the token limit, or by the end of the context.`);
}
