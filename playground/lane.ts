/** One answer on the page, with its live figures. The model's output is only ever set as text. */
import type { Trace } from "../sdk/index.ts";

export type Chunks = AsyncIterable<{ trace?: Trace }>;

export interface Result {
  text: string;
  /** Measured from the first token, which drafts cannot speed up. Undefined for a one-step answer. */
  tokensPerSecond: number | undefined;
}

export class Lane {
  readonly #root: HTMLElement;
  readonly #output: HTMLElement;
  readonly #progress: HTMLProgressElement;

  constructor(root: HTMLElement, template: HTMLTemplateElement) {
    root.append(template.content.cloneNode(true));
    this.#root = root;
    this.#output = root.querySelector("pre")!;
    this.#progress = root.querySelector("progress")!;
  }

  reset(isShown: boolean): void {
    this.#root.hidden = !isShown;
    this.#output.replaceChildren();
    this.#progress.value = 0;
    this.#show({});
  }

  async play(chunks: Chunks, maxTokens: number): Promise<Result> {
    const startedAt = performance.now();
    let firstAt: number | undefined;
    let tokensPerSecond: number | undefined;
    let [tokens, steps, drafted] = [0, 0, 0];
    for await (const { trace } of chunks) {
      if (!trace) continue;
      const now = performance.now();
      firstAt ??= now;
      tokens += trace.tokens.length;
      drafted += trace.drafted;
      steps++;
      if (now > firstAt) tokensPerSecond = (1000 * (tokens - 1)) / (now - firstAt);
      this.#output.append(...trace.tokens.map(renderToken));
      this.#progress.value = tokens / maxTokens;
      this.#show({
        speed: tokensPerSecond?.toFixed(0),
        perStep: (tokens / steps).toFixed(2),
        accepted: drafted > 0 ? `${((100 * (tokens - steps)) / drafted).toFixed(0)}%` : undefined,
        first: `${(firstAt - startedAt).toFixed(0)} ms`,
      });
    }
    this.#progress.value = 1;
    return { text: this.#output.textContent, tokensPerSecond };
  }

  #show(figures: Record<string, string | undefined>): void {
    for (const cell of this.#root.querySelectorAll("dd")) {
      cell.textContent = figures[cell.dataset.figure!] ?? "–";
    }
  }
}

function renderToken({ text, source }: Trace["tokens"][number]): HTMLElement {
  return Object.assign(document.createElement("span"), { textContent: text, className: source });
}
