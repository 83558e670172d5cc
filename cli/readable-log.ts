/** Rewrites the JSON log for a person. That log never holds a prompt, an answer or a key. */

type Fields = Record<string, string | number | boolean | undefined>;

/** Routine events that are worth a line. Warnings and errors always get one. */
const FORMATS = new Map<unknown, (fields: Fields) => string | undefined>([
  ["answer", formatAnswer],
  ["request", formatRefusal],
  ["backend_ready", formatBackend],
]);

/** Returns undefined for a line that is left out. */
export function formatLogLine(line: string): string | undefined {
  const entry = parseEntry(line);
  if (!entry) return line;
  const { time, level, event, ...fields } = entry;
  const text =
    level === "info" ? FORMATS.get(event)?.(fields) : `${level}: ${formatProblem(event, fields)}`;
  if (text === undefined) return undefined;
  const clock = new Date(String(time)).toTimeString().slice(0, 8);
  // JSON escaped control characters, and a terminal must not get them back.
  return `${clock}  ${text.replace(/\p{Cc}+/gu, " ")}`;
}

/** A runtime or an engine may print lines of its own. */
function parseEntry(line: string): Fields | undefined {
  try {
    const entry = JSON.parse(line);
    return entry.event && entry.level && entry.time ? entry : undefined;
  } catch {
    return undefined;
  }
}

function formatAnswer(fields: Fields): string {
  const { outcome, prompt_tokens, cached_tokens, completion_tokens, steps } = fields;
  const { ttft_ms, tokens_per_s } = fields;
  const parts = [
    completion_tokens !== undefined &&
      `${completion_tokens} ${completion_tokens === 1 ? "token" : "tokens"}`,
    tokens_per_s && `${Number(tokens_per_s).toFixed(1)} tokens/s`,
    steps && `${(Number(completion_tokens) / Number(steps)).toFixed(2)} tokens a step`,
    ttft_ms && `first after ${Math.round(Number(ttft_ms))} ms`,
    prompt_tokens &&
      `prompt of ${prompt_tokens}${cached_tokens ? ` (${cached_tokens} cached)` : ""}`,
  ];
  return `Answer (${outcome}): ${parts.filter(Boolean).join(", ")}`;
}

function formatRefusal({ method, route, status }: Fields): string | undefined {
  return Number(status) >= 400 ? `${method} ${route} was answered with ${status}` : undefined;
}

function formatBackend({ model, engine, device, threads, contextLength }: Fields): string {
  const count = threads ? `, ${threads} ${threads === 1 ? "thread" : "threads"}` : "";
  return `Loaded ${model} on the ${engine} engine: ${device}${count}, a context of ${contextLength} tokens`;
}

function formatProblem(event: Fields[string], { notice, ...fields }: Fields): string {
  if (notice) return String(notice);
  const details = Object.entries(fields).map(([name, value]) => `${name}: ${value}`);
  return [String(event).replaceAll("_", " "), ...details].join(", ");
}
