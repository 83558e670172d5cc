import { listDeltas } from "../../../core/protocol/chat.ts";
import type { Commit } from "../../../core/protocol/frames.ts";
import { sum } from "../../../core/util/statistics.ts";
import type { SpeculationCounts, Trace } from "../../schema/speculation.ts";
import type { Usage } from "../openai/response.ts";

/** Adds up a request's token usage and speculation counts, over all of its choices. */
export class UsageCounter {
  readonly usage: Usage;
  readonly speculation: SpeculationCounts = {
    steps: 0,
    drafted: 0,
    accepted: 0,
    accepted_by: { edge: 0, backend: 0, device: 0 },
  };
  readonly #n: number;

  /** `promptLengths` has `n` consecutive entries for each prompt, whose tokens count only once. */
  constructor(promptLengths: number[], n: number) {
    const promptTokens = sum(promptLengths.filter((_, index) => index % n === 0));
    this.#n = n;
    this.usage = {
      prompt_tokens: promptTokens,
      completion_tokens: 0,
      total_tokens: promptTokens,
      prompt_tokens_details: { cached_tokens: 0 },
      completion_tokens_details: { accepted_prediction_tokens: 0, rejected_prediction_tokens: 0 },
    };
  }

  add(index: number, commit: Commit): void {
    const { usage, speculation } = this;
    const { tokens, acceptedFrom, finish } = commit;
    usage.completion_tokens += tokens.length;
    usage.total_tokens += tokens.length;
    speculation.steps += Math.min(1, tokens.length);
    speculation.drafted += countDraftTokens(commit);
    speculation.accepted += acceptedFrom.length;
    for (const source of acceptedFrom) speculation.accepted_by[source]++;
    for (const name of ["forecasts", "screened"] as const)
      if (commit[name] !== undefined) speculation[name] = (speculation[name] ?? 0) + commit[name];
    if (!finish) return;
    if (index % this.#n === 0) usage.prompt_tokens_details.cached_tokens += finish.cachedTokens;
    const details = usage.completion_tokens_details;
    details.accepted_prediction_tokens += finish.acceptedPredictionTokens;
    details.rejected_prediction_tokens += finish.rejectedPredictionTokens;
    if (finish.reasoningTokens)
      details.reasoning_tokens = (details.reasoning_tokens ?? 0) + finish.reasoningTokens;
  }
}

const TRACE_FIELDS = { content: "text", reasoning: "reasoning", arguments: "arguments" } as const;

/** Describes one step: how many draft tokens it verified, and what each committed token released. */
export function buildTrace(commit: Commit): Trace {
  const unread = listDeltas(commit).flatMap((delta) =>
    delta.type === "call" ? [] : { field: TRACE_FIELDS[delta.type], text: delta.text },
  );
  const tokens = (commit.deltaLengths ?? commit.lengths).map((length, i) => {
    const token: Trace["tokens"][number] = { text: "", source: commit.acceptedFrom[i] ?? "target" };
    // One token may end one delta and begin the next.
    for (let left = length; left > 0 && unread[0]; ) {
      const { field, text } = unread[0];
      token[field] = (token[field] ?? "") + text.slice(0, left);
      if (left >= text.length) unread.shift();
      else unread[0].text = text.slice(left);
      left -= text.length;
    }
    return token;
  });
  return { drafted: countDraftTokens(commit), tokens };
}

function countDraftTokens({ drafted }: Commit): number {
  return sum(Object.values(drafted).flat());
}
