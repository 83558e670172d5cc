/** Counts what one answer did, for /metrics and the log. */

import type { Commit } from "../protocol/frames.ts";
import type { Clock } from "../util/clock.ts";
import { add, observe, type Samples } from "../util/metrics.ts";
import type { AnswerEvent } from "./answer.ts";

/** Deeper nodes share the last label, which keeps the number of series small. */
const MAX_DEPTH = 16;

export class RequestMetrics {
  readonly #model: string;
  readonly #clock: Clock;
  readonly #samples: Samples = {};
  readonly #startedAt: number;
  #firstAt: number | undefined;
  #laterTokens = 0;
  readonly #totals = { prompt_tokens: 0, cached_tokens: 0, completion_tokens: 0, steps: 0 };

  constructor(model: string, clock: Clock) {
    this.#model = model;
    this.#clock = clock;
    this.#startedAt = clock.now();
  }

  record(event: AnswerEvent): void {
    const [samples, model] = [this.#samples, { model: this.#model }];
    if (event.type === "opened") {
      add(samples, "prompt_tokens_total", model, event.prompt.length);
      this.#totals.prompt_tokens = event.prompt.length;
      return;
    }
    if (event.type === "echo") return;
    if (this.#firstAt !== undefined) this.#laterTokens += event.tokens.length;
    this.#firstAt ??= this.#clock.now();
    if (event.at === 0) {
      const seconds = (this.#firstAt - this.#startedAt) / 1000;
      observe(samples, "time_to_first_token_seconds", model, seconds);
    }
    add(samples, "steps_total", model, Math.min(1, event.tokens.length));
    add(samples, "completion_tokens_total", model, event.tokens.length);
    if (event.finish) add(samples, "cached_tokens_total", model, event.finish.cachedTokens);
    this.#totals.steps += Math.min(1, event.tokens.length);
    this.#totals.completion_tokens += event.tokens.length;
    this.#totals.cached_tokens += event.finish?.cachedTokens ?? 0;
    this.#countNodes(event);
  }

  /** The answer's figures, as fields for its log line. */
  summarize(): Record<string, number> {
    if (this.#firstAt === undefined) return { ...this.#totals };
    const summary = { ...this.#totals, ttft_ms: Math.round(this.#firstAt - this.#startedAt) };
    const seconds = (this.#clock.now() - this.#firstAt) / 1000;
    if (this.#laterTokens === 0 || seconds === 0) return summary;
    return { ...summary, tokens_per_s: Math.round((10 * this.#laterTokens) / seconds) / 10 };
  }

  end(outcome: string): Samples {
    const [samples, model] = [this.#samples, { model: this.#model }];
    add(samples, "answers_total", { ...model, outcome }, 1);
    if (this.#laterTokens > 0) {
      const seconds = (this.#clock.now() - this.#firstAt!) / 1000 / this.#laterTokens;
      observe(samples, "time_per_token_seconds", model, seconds);
    }
    return samples;
  }

  #countNodes({ drafted, acceptedFrom }: Commit): void {
    const count = (
      family: "drafted_total" | "accepted_total",
      source: string,
      level: number,
      nodes: number,
    ): void => {
      const depth = level + 1 < MAX_DEPTH ? level + 1 : `${MAX_DEPTH}+`;
      if (nodes > 0) add(this.#samples, family, { model: this.#model, source, depth }, nodes);
    };
    for (const [source, byDepth] of Object.entries(drafted)) {
      for (const [level, nodes] of byDepth.entries()) count("drafted_total", source, level, nodes);
    }
    for (const [level, source] of acceptedFrom.entries()) count("accepted_total", source, level, 1);
  }
}
