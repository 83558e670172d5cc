/** Puts an answer's deltas back together, as the message that a later turn's prompt repeats. */
import type { Delta, Message } from "./chat.ts";

/**
 * Returns the id of a choice's call. It is made from the random end of the request's id, which the
 * response's id shares, so a session and every replay of a stream name a call alike.
 */
export function createCallId(requestId: string, choice: number, index: number): string {
  return `call_${requestId.slice(-20)}${choice.toString(16).padStart(2, "0")}${index}`;
}

export function collectMessage(requestId: string, deltas: Iterable<Delta>): Message {
  const message: Message = { role: "assistant", content: "" };
  for (const delta of deltas) {
    if (delta.type === "content") message.content += delta.text;
    if (delta.type === "reasoning") message.reasoning = (message.reasoning ?? "") + delta.text;
    if (delta.type === "arguments") message.toolCalls!.at(-1)!.arguments += delta.text;
    if (delta.type !== "call") continue;
    const id = createCallId(requestId, 0, delta.index);
    message.toolCalls ??= [];
    message.toolCalls.push({ id, name: delta.name, arguments: "" });
  }
  return message;
}
