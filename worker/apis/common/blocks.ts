/**
 * Reads one answer as a list of blocks: runs of content, runs of reasoning, and calls. The Responses
 * API calls them output items, and the Messages API content blocks.
 */
import { createCallId } from "../../../core/protocol/assistant-message.ts";
import { type Delta, listDeltas } from "../../../core/protocol/chat.ts";
import type { Commit } from "../../../core/protocol/frames.ts";
import type { Outputs, Reply } from "../adapter.ts";
import { UsageCounter } from "./usage-counter.ts";

type BlockKind = { type: "content" | "reasoning" } | { type: "call"; id: string; name: string };

export type Block = BlockKind & {
  index: number;
  /** All that has arrived. For a call, its arguments. */
  text: string;
  /** "incomplete" is for the block that the token limit cut off. */
  status: "in_progress" | "completed" | "incomplete";
};

/** Each block has a start, any deltas, and an end, all before the next block starts. */
export type BlockEvent =
  { type: "start" | "end"; block: Block } | { type: "delta"; block: Block; text: string };

export class BlockReader {
  readonly blocks: Block[] = [];
  readonly counter: UsageCounter;
  /** Set once the answer has ended. */
  finish: Commit["finish"];
  readonly #replyId: string;
  readonly #outputs: Outputs;

  constructor(reply: Reply, outputs: Outputs) {
    this.counter = new UsageCounter(outputs.promptLengths, 1);
    this.#replyId = reply.id;
    this.#outputs = outputs;
  }

  async *read(): AsyncGenerator<BlockEvent> {
    for await (const [, event] of this.#outputs.events) {
      if (event.type !== "commit") continue;
      this.counter.add(0, event);
      for (const delta of listDeltas(event)) yield* this.#add(delta);
      this.finish = event.finish;
    }
    yield* this.#end(this.finish?.reason === "length" ? "incomplete" : "completed");
  }

  /** Reads to the end, and reports the memory that the blocks take to `reserve`. */
  async readAll(reserve: (bytes: number) => void): Promise<this> {
    for await (const event of this.read()) {
      if (event.type === "delta") reserve(2 * event.text.length);
    }
    return this;
  }

  *#add(delta: Delta): Generator<BlockEvent> {
    if (delta.type === "call") {
      const id = createCallId(this.#replyId, 0, delta.index);
      return yield* this.#start({ type: "call", id, name: delta.name });
    }
    if (delta.type !== "arguments" && delta.type !== this.blocks.at(-1)?.type) {
      yield* this.#start({ type: delta.type });
    }
    const block = this.blocks.at(-1)!;
    block.text += delta.text;
    yield { type: "delta", block, text: delta.text };
  }

  *#start(kind: BlockKind): Generator<BlockEvent> {
    yield* this.#end("completed");
    const block: Block = { ...kind, index: this.blocks.length, text: "", status: "in_progress" };
    this.blocks.push(block);
    yield { type: "start", block };
  }

  *#end(status: Block["status"]): Generator<BlockEvent> {
    const block = this.blocks.at(-1);
    if (!block) return;
    block.status = status;
    yield { type: "end", block };
  }
}
