/** Writes an answer's blocks as output items, and their progress as events. */
import type { Reply } from "../adapter.ts";
import type { Block, BlockEvent } from "../common/blocks.ts";
import type { OutputItem, RepeatedFields } from "./schema.ts";
import { listCallables, qualifyName, type ToolName, unwrapCustomInput } from "./tools.ts";

export const RESPONSE_PREFIX = "resp_";
const ITEM_PREFIXES = { content: "msg", reasoning: "rs", call: "fc" };

/** An item's id holds its response's, so that a reference to it can be found. Returns the latter. */
export function parseItemId(id: string): string | undefined {
  const [, hex] = /^(?:msg|rs|fc)_([0-9a-f]{32})\d+$/.exec(id) ?? [];
  return hex && RESPONSE_PREFIX + hex;
}

export type UnnumberedEvent = { type: string } & Record<string, unknown>;

export class ItemRenderer {
  readonly #hex: string;
  readonly #tools: Map<string, ToolName & { type: "function" | "custom" }>;

  constructor(reply: Reply) {
    const { tools } = reply.repeated as RepeatedFields;
    this.#hex = reply.id.slice(RESPONSE_PREFIX.length);
    this.#tools = new Map(listCallables(tools).map((tool) => [qualifyName(tool), tool]));
  }

  /** An item that has only just begun is empty. */
  render(block: Block): OutputItem {
    const { status, text } = block;
    const id = this.#createId(block);
    if (block.type !== "call") {
      const content = text === "" ? [] : [renderPart(block)];
      return block.type === "content"
        ? { type: "message", id, status, role: "assistant", content }
        : { type: "reasoning", id, status, summary: [], content };
    }
    const { name = block.name, namespace } = this.#tools.get(block.name) ?? {};
    const call = { id, status, call_id: block.id, name, namespace };
    return this.#isCustom(block)
      ? { type: "custom_tool_call", ...call, input: unwrapCustomInput(text) }
      : { type: "function_call", ...call, arguments: text };
  }

  *renderEvents(event: BlockEvent): Generator<UnnumberedEvent> {
    const { block } = event;
    const place = { item_id: this.#createId(block), output_index: block.index };
    const renderItem = (type: string): UnnumberedEvent => ({
      type: `response.output_item.${type}`,
      output_index: block.index,
      item: this.render(block),
    });
    if (event.type === "start") yield renderItem("added");
    const inner = block.type === "call" ? this.#renderCall(event) : renderText(event);
    for (const one of inner) yield { ...one, ...place };
    if (event.type === "end") yield renderItem("done");
  }

  /** A custom tool's input is sent in one piece, once its JSON wrapper can be taken off. */
  *#renderCall(event: BlockEvent): Generator<UnnumberedEvent> {
    const isCustom = this.#isCustom(event.block);
    if (event.type === "delta" && !isCustom)
      yield { type: "response.function_call_arguments.delta", delta: event.text };
    if (event.type !== "end") return;
    const { name, input, arguments: json } = this.render(event.block);
    if (isCustom) {
      yield { type: "response.custom_tool_call_input.delta", delta: input };
      yield { type: "response.custom_tool_call_input.done", input };
    } else {
      yield { type: "response.function_call_arguments.done", name, arguments: json };
    }
  }

  #isCustom(block: Block): boolean {
    return block.type === "call" && this.#tools.get(block.name)?.type === "custom";
  }

  #createId({ type, index }: Block): string {
    return `${ITEM_PREFIXES[type]}_${this.#hex}${index}`;
  }
}

function renderPart({ type, text }: Block): object {
  return type === "content"
    ? { type: "output_text", text, annotations: [], logprobs: [] }
    : { type: "reasoning_text", text };
}

function* renderText(event: BlockEvent): Generator<UnnumberedEvent> {
  const { block } = event;
  const [name, logprobs] = block.type === "content" ? ["output_text", []] : ["reasoning_text"];
  const content_index = 0;
  if (event.type === "start") {
    yield { type: "response.content_part.added", content_index, part: renderPart(block) };
  } else if (event.type === "delta") {
    yield { type: `response.${name}.delta`, content_index, delta: event.text, logprobs };
  } else {
    yield { type: `response.${name}.done`, content_index, text: block.text, logprobs };
    yield { type: "response.content_part.done", content_index, part: renderPart(block) };
  }
}
