/** Shows one answer's reasoning, content and tool calls, with each token coloured by who drafted it. */
import type { ToolChatChunk, Trace } from "../sdk/index.ts";
import { create } from "./dom.ts";

export type Delta = ToolChatChunk["choices"][number]["delta"];
type Channel = "text" | "reasoning" | "arguments";

export class AnswerView {
  readonly #root: HTMLElement;
  /** For each channel, the traced tokens whose text has not been shown yet. */
  readonly #unshown: Record<Channel, { length: number; source: string }[]> = {
    text: [],
    reasoning: [],
    arguments: [],
  };
  #block: { channel: Channel; element: HTMLElement } | undefined;

  constructor(root: HTMLElement) {
    this.#root = root;
  }

  /** Call before `addDelta` for the same chunk. */
  addTrace({ tokens }: Trace): void {
    for (const token of tokens) {
      const released: Partial<Record<Channel, string>> = token;
      for (const [channel, queue] of Object.entries(this.#unshown)) {
        const length = released[channel as Channel]?.length;
        if (length) queue.push({ length, source: token.source });
      }
    }
  }

  addDelta({ reasoning_content, content, tool_calls = [] }: Delta): void {
    this.#write("reasoning", reasoning_content);
    this.#write("text", content);
    for (const { function: call } of tool_calls) {
      if (call.name) this.#openBlock("arguments", `Call to ${call.name}`);
      this.#write("arguments", call.arguments);
    }
  }

  #write(channel: Channel, text = ""): void {
    if (text && this.#block?.channel !== channel)
      this.#openBlock(channel, channel === "reasoning" ? "Reasoning" : undefined);
    const queue = this.#unshown[channel];
    for (let rest = text; rest; ) {
      const token = queue[0] ?? { length: rest.length, source: "" };
      const piece = rest.slice(0, token.length);
      this.#block!.element.append(create("span", token.source, piece));
      rest = rest.slice(piece.length);
      token.length -= piece.length;
      if (token.length === 0) queue.shift();
    }
  }

  #openBlock(channel: Channel, title: string | undefined): void {
    const element = create("pre", "");
    this.#block = { channel, element };
    this.#root.append(title === undefined ? element : createDetails(channel, title, element));
  }
}

function createDetails(className: string, title: string, body: HTMLElement): HTMLElement {
  const details = create("details", className, create("summary", "", title), body);
  details.open = true;
  return details;
}
