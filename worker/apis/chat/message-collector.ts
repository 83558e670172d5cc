import { createCallId } from "../../../core/protocol/assistant-message.ts";
import { type Delta, listDeltas } from "../../../core/protocol/chat.ts";
import { sum } from "../../../core/util/statistics.ts";
import { JsonBuffer } from "../../util/json-buffer.ts";
import type { Reply } from "../adapter.ts";
import type { ChoiceDelta } from "../openai/delta.ts";
import type { TextCollector } from "../openai/render.ts";

/** About what a call takes in memory, besides its name and arguments. */
const CALL_BYTES = 512;

interface CollectedCall {
  id: string;
  type: "function";
  function: { name: string; arguments: JsonBuffer };
}

/** Gathers the `message` of one choice of an unstreamed chat completion. */
export class MessageCollector implements TextCollector {
  readonly #replyId: string;
  readonly #content = new JsonBuffer("string");
  readonly #reasoning = new JsonBuffer("string");
  readonly #calls: CollectedCall[] = [];

  constructor(reply: Reply) {
    this.#replyId = reply.id;
  }

  add({ index, commit }: ChoiceDelta): number {
    return commit ? sum(listDeltas(commit).map((delta) => this.#append(index, delta))) : 0;
  }

  render(): object {
    const hasCalls = this.#calls.length > 0;
    return {
      message: {
        role: "assistant",
        content: hasCalls && this.#content.isEmpty ? null : this.#content,
        refusal: null,
        reasoning_content: this.#reasoning.isEmpty ? undefined : this.#reasoning,
        tool_calls: hasCalls ? this.#calls : undefined,
      },
    };
  }

  #append(choice: number, delta: Delta): number {
    switch (delta.type) {
      case "content":
        return this.#content.append(delta.text);
      case "reasoning":
        return this.#reasoning.append(delta.text);
      case "arguments":
        return this.#calls.at(-1)!.function.arguments.append(delta.text);
      case "call":
        this.#calls.push({
          id: createCallId(this.#replyId, choice, delta.index),
          type: "function",
          function: { name: delta.name, arguments: new JsonBuffer("string") },
        });
        return CALL_BYTES + delta.name.length;
    }
  }
}
