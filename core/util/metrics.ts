/** Collects metrics, and renders them in Prometheus's text format. Ratios are left to queries. */

const SECONDS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30];

const FAMILIES = {
  answers_total: ["counter", "Answers that ended, by outcome."],
  prompt_tokens_total: ["counter", "Prompt tokens."],
  cached_tokens_total: ["counter", "Prompt tokens that came from a prefix cache."],
  completion_tokens_total: ["counter", "Tokens committed."],
  steps_total: ["counter", "Target passes that committed a token."],
  drafted_total: ["counter", "Draft nodes verified, by source and depth."],
  accepted_total: ["counter", "Draft nodes accepted, by source and depth."],
  time_to_first_token_seconds: ["histogram", "From an answer's start to its first token."],
  time_per_token_seconds: ["histogram", "An answer's mean time per token after its first step."],
  backend_up: ["gauge", "Whether a backend takes new sequences."],
  backend_running: ["gauge", "Sequences that a backend is running."],
  backend_waiting: ["gauge", "Sequences in a backend's queue."],
  dispatcher_sequences: ["gauge", "Sequences on a Dispatcher."],
  dispatcher_draft_queue: ["gauge", "Sequences waiting for a Dispatcher's drafter."],
  dispatcher_wasm_bytes: ["gauge", "WASM memory of the isolate that holds a Dispatcher."],
  datastore_tokens: ["gauge", "Tokens in the datastore."],
  datastore_bytes: ["gauge", "Bytes in the datastore's segments."],
} as const;

type Family = keyof typeof FAMILIES;
type Labels = Record<string, string | number>;

/** Values by family, and then by the rest of the series' name, such as `_sum{model="m"}`. */
export type Samples = Partial<Record<Family, Record<string, number>>>;

/** Adds `value` to a counter or a gauge. */
export function add(samples: Samples, family: Family, labels: Labels, value: number): void {
  bump(samples, family, formatLabels(labels), value);
}

/** Records one duration in a histogram. */
export function observe(samples: Samples, family: Family, labels: Labels, seconds: number): void {
  for (const le of [...SECONDS, "+Inf"]) {
    const isWithin = typeof le === "string" || seconds <= le;
    bump(samples, family, `_bucket${formatLabels({ ...labels, le })}`, Number(isWithin));
  }
  bump(samples, family, `_sum${formatLabels(labels)}`, seconds);
  bump(samples, family, `_count${formatLabels(labels)}`, 1);
}

export function addAll(samples: Samples, more: Samples): void {
  for (const [family, series] of Object.entries(more)) {
    for (const [name, value] of Object.entries(series))
      bump(samples, family as Family, name, value);
  }
}

export function toPrometheus(samples: Samples): string {
  const lines = Object.entries(FAMILIES).flatMap(([family, [type, help]]) => [
    `# HELP outrider_${family} ${help}`,
    `# TYPE outrider_${family} ${type}`,
    ...Object.entries(samples[family as Family] ?? {}).map(
      ([name, value]) => `outrider_${family}${name} ${value}`,
    ),
  ]);
  return `${lines.join("\n")}\n`;
}

function bump(samples: Samples, family: Family, name: string, value: number): void {
  samples[family] ??= {};
  samples[family][name] = (samples[family][name] ?? 0) + value;
}

function formatLabels(labels: Labels): string {
  const pairs = Object.entries(labels).map(
    ([key, value]) => `${key}="${String(value).replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n")}"`,
  );
  return `{${pairs.join(",")}}`;
}
