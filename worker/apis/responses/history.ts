/** Brings in what a request refers to by id: an earlier response, or single items of some. */
import type { Message } from "../../../core/protocol/chat.ts";
import { OutriderError } from "../../../core/protocol/errors.ts";
import { invalidField } from "../../schema/validate.ts";
import { MAX_BODY_BYTES } from "../../util/json-body.ts";
import type { StoredResponses } from "../adapter.ts";
import { BlockReader } from "../common/blocks.ts";
import { type InputItem, inputItem, type ResolvedItem } from "./input.ts";
import { ItemRenderer, parseItemId } from "./output.ts";
import type { RepeatedFields } from "./schema.ts";

/** Each referenced response is a call to its Durable Object. */
const MAX_REFERENCED_RESPONSES = 128;
const CONCURRENT_READS = 8;

/** The conversation up to an earlier response's answer. Its `instructions` do not carry over. */
export async function readPrevious(stored: StoredResponses, id: string): Promise<Message[]> {
  const { reply, messages } = await stored.readConversation(id, "previous_response_id");
  return (reply.repeated as RepeatedFields).instructions ? messages.slice(1) : messages;
}

/** Replaces each `item_reference` with the output item that it names. */
export async function resolveReferences(
  stored: StoredResponses,
  items: InputItem[],
): Promise<ResolvedItem[]> {
  const itemIds = items.flatMap((item) => (item.type === "item_reference" ? item.id : []));
  const responseIds = [...new Set(itemIds.flatMap((id) => parseItemId(id) ?? []))];
  if (responseIds.length > MAX_REFERENCED_RESPONSES)
    throw invalidField("input", `it may refer to ${MAX_REFERENCED_RESPONSES} responses at most`);

  // A short reference may stand for a long item, many times over, so each use is counted.
  const uses = Map.groupBy(itemIds, (id) => id);
  const found = new Map<string, ResolvedItem>();
  let length = 0;
  const load = async (responseId: string): Promise<void> => {
    const { reply, outputs } = await stored.readOutputs(responseId, "input");
    const reader = new BlockReader(reply, outputs);
    const renderer = new ItemRenderer(reply);
    for await (const { type, block } of reader.read()) {
      const item = type === "end" ? renderer.render(block) : undefined;
      if (!item || !uses.has(item.id)) continue;
      length += block.text.length * uses.get(item.id)!.length;
      if (length > MAX_BODY_BYTES)
        throw invalidField("input", `its references stand for over ${MAX_BODY_BYTES} characters`);
      found.set(item.id, inputItem.parse(item) as ResolvedItem);
    }
  };
  while (responseIds.length > 0)
    await Promise.all(responseIds.splice(0, CONCURRENT_READS).map(load));

  return items.map((item, i) => {
    const resolved = item.type === "item_reference" ? found.get(item.id) : item;
    if (resolved) return resolved;
    const field = `input[${i}].id`;
    throw new OutriderError("not_found", `${field}: no stored response has this item.`, field);
  });
}
