/** One answer on the page, with its live figures. */
import {
  type AnswerMessage,
  type CompletionChunk,
  collectMessage,
  type ToolChatChunk,
} from "../sdk/index.ts";
import { AnswerView } from "./answer-view.ts";
import { byId, showFigures } from "./dom.ts";

export type Chunks = AsyncIterable<ToolChatChunk | CompletionChunk>;

export interface Result {
  message: AnswerMessage;
  isCutOff: boolean;
  /** Measured from the first token, which drafts cannot speed up. Undefined for a one-step answer. */
  tokensPerSecond: number | undefined;
}

const TITLES = { speculative: "Speculative", plain: "Plain decoding" };

export class Lane {
  readonly element: HTMLElement;

  constructor(kind: keyof typeof TITLES) {
    const template = byId<HTMLTemplateElement>("lane").content.firstElementChild!;
    this.element = template.cloneNode(true) as HTMLElement;
    this.element.classList.add(kind);
    this.element.querySelector("h2")!.textContent = TITLES[kind];
  }

  async play(chunks: Chunks, maxTokens: number): Promise<Result> {
    const view = new AnswerView(this.element.querySelector(".answer")!);
    const progress = this.element.querySelector("progress")!;
    const received: ToolChatChunk[] = [];
    const startedAt = performance.now();
    let firstAt: number | undefined;
    let tokensPerSecond: number | undefined;
    let [tokens, steps, drafted] = [0, 0, 0];
    for await (const original of chunks) {
      const chunk = toChatChunk(original);
      const { trace } = chunk;
      received.push(chunk);
      if (trace) view.addTrace(trace);
      for (const { delta } of chunk.choices) view.addDelta(delta);
      if (!trace) continue;

      const now = performance.now();
      firstAt ??= now;
      tokens += trace.tokens.length;
      drafted += trace.drafted;
      steps++;
      if (now > firstAt) tokensPerSecond = (1000 * (tokens - 1)) / (now - firstAt);
      progress.value = tokens / maxTokens;
      showFigures(this.element, {
        speed: tokensPerSecond?.toFixed(0),
        perStep: (tokens / steps).toFixed(2),
        accepted: drafted > 0 ? `${((100 * (tokens - steps)) / drafted).toFixed(0)}%` : undefined,
        first: `${(firstAt - startedAt).toFixed(0)} ms`,
      });
    }
    progress.value = 1;
    const isCutOff = received.some(({ choices }) => choices[0]?.finish_reason === "length");
    return { message: collectMessage(received), isCutOff, tokensPerSecond };
  }
}

function toChatChunk(chunk: ToolChatChunk | CompletionChunk): ToolChatChunk {
  if (chunk.object === "chat.completion.chunk") return chunk;
  const choices = chunk.choices.map(({ index, finish_reason, text }) => ({
    index,
    finish_reason,
    logprobs: null,
    delta: { content: text },
  }));
  return { ...chunk, object: "chat.completion.chunk", choices };
}

/** Says whether the two answers of a race are the same, and how their speeds compare. */
export function describeRace(on: Result, off: Result, seed: number): string {
  // A call's id is new in every answer.
  const withoutIds = ({ message }: Result): string =>
    JSON.stringify({ ...message, tool_calls: message.tool_calls?.map((call) => call.function) });
  const sameness = withoutIds(on) === withoutIds(off) ? "The same text" : "The texts differ";
  if (!on.tokensPerSecond || !off.tokensPerSecond) return `${sameness} on seed ${seed}.`;
  const ratio = (on.tokensPerSecond / off.tokensPerSecond).toFixed(2);
  return `${sameness} on seed ${seed}, at ${ratio}× the speed.`;
}
