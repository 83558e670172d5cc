/** Renders an answer as one of Anthropic's messages, whole or as a stream of events. */
import { isObject } from "../../schema/fields.ts";
import { RawJson } from "../../util/json-buffer.ts";
import type { Outputs, Reply } from "../adapter.ts";
import { type Block, type BlockEvent, BlockReader } from "../common/blocks.ts";
import type { ContentBlock, MessageBody } from "./schema.ts";

/** Clients drop thinking that has no signature. Nothing checks this one when it comes back. */
const SIGNATURE = "dW5zaWduZWQ=";
const STOP_REASONS = { stop: "end_turn", length: "max_tokens", tool_calls: "tool_use" } as const;

export async function* renderStream(reply: Reply, outputs: Outputs): AsyncGenerator<object> {
  const reader = new BlockReader(reply, outputs);
  const message = { ...renderMessage(reply, reader), speculation: undefined };
  yield { type: "message_start", message };
  for await (const event of reader.read()) yield* renderEvents(event);
  yield {
    type: "message_delta",
    delta: renderStop(reader),
    usage: renderUsage(reader),
    seed: reply.seed,
    speculation: reader.counter.speculation,
  };
  yield { type: "message_stop" };
}

export async function renderWhole(
  reply: Reply,
  outputs: Outputs,
  reserve: (bytes: number) => void,
): Promise<object> {
  const reader = await new BlockReader(reply, outputs).readAll(reserve);
  return renderMessage(reply, reader);
}

function renderMessage(reply: Reply, reader: BlockReader): MessageBody {
  return {
    id: reply.id,
    type: "message",
    role: "assistant",
    model: reply.model,
    content: reader.blocks.map(renderBlock),
    ...renderStop(reader),
    usage: renderUsage(reader),
    seed: reply.seed,
    speculation: reader.counter.speculation,
    notices: reply.notices,
  };
}

function renderStop({ finish }: BlockReader): Pick<MessageBody, "stop_reason" | "stop_sequence"> {
  if (finish?.reason === "stop" && finish.stopSequence !== undefined)
    return { stop_reason: "stop_sequence", stop_sequence: finish.stopSequence };
  return { stop_reason: finish ? STOP_REASONS[finish.reason] : null, stop_sequence: null };
}

function renderUsage({ counter: { usage } }: BlockReader): MessageBody["usage"] {
  const cached = usage.prompt_tokens_details.cached_tokens;
  return {
    input_tokens: usage.prompt_tokens - cached,
    cache_read_input_tokens: cached,
    cache_creation_input_tokens: 0,
    output_tokens: usage.completion_tokens,
  };
}

/** A block that has only just begun is empty. */
function renderBlock(block: Block): ContentBlock {
  const { text } = block;
  if (block.type === "call") {
    const input = isJsonObject(text) ? new RawJson(text) : {};
    return { type: "tool_use", id: block.id, name: block.name, input };
  }
  if (block.type === "content") return { type: "text", text, citations: null };
  return { type: "thinking", thinking: text, signature: text && SIGNATURE };
}

/** `input` must be an object, which the arguments of a call that was cut off are not. */
function isJsonObject(text: string): boolean {
  try {
    return isObject(JSON.parse(text));
  } catch {
    return false;
  }
}

function* renderEvents(event: BlockEvent): Generator<object> {
  const { index, type } = event.block;
  const renderDelta = (delta: object): object => ({ type: "content_block_delta", index, delta });
  if (event.type === "start") {
    yield { type: "content_block_start", index, content_block: renderBlock(event.block) };
  } else if (event.type === "delta") {
    const { text } = event;
    if (type === "content") yield renderDelta({ type: "text_delta", text });
    if (type === "reasoning") yield renderDelta({ type: "thinking_delta", thinking: text });
    if (type === "call") yield renderDelta({ type: "input_json_delta", partial_json: text });
  } else {
    if (type === "reasoning") yield renderDelta({ type: "signature_delta", signature: SIGNATURE });
    yield { type: "content_block_stop", index };
  }
}
