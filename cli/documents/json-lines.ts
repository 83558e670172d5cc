/** The documents of a JSON Lines file: one for each line, or for each answer in it. */

/** Answers come before prompts, because it is answers that are drafted. */
const FIELDS = ["text", "content", "completion", "output", "response", "answer", "messages"];

export interface JsonLinesOptions {
  field: string | undefined;
  damage: string | undefined;
  onBadLine(line: number, cause: string): void;
}

export function* jsonLines(
  text: string,
  { field, damage, onBadLine }: JsonLinesOptions,
): Generator<string> {
  const names = field === undefined ? FIELDS : [field];
  for (const [index, line] of text.split("\n").entries()) {
    if (!line.trim()) continue;
    if (damage && line.includes("\uFFFD")) {
      onBadLine(index + 1, damage);
      continue;
    }
    let value: unknown;
    try {
      value = JSON.parse(line.trim());
    } catch {
      onBadLine(index + 1, "it is not valid JSON");
      continue;
    }
    const candidates = [value, ...names.map((name) => Object(value)[name])];
    const texts = candidates.map(textsOf).find((found) => found.length > 0);
    if (texts) yield* texts;
    else
      onBadLine(index + 1, `it has no text under ${names.join(", ")}; name its field with --field`);
  }
}

/** A string itself, or what the assistant says in a list of chat messages. */
function textsOf(value: unknown): string[] {
  if (typeof value === "string") return [value];
  if (!Array.isArray(value)) return [];
  return value
    .filter((message) => message?.role === "assistant")
    .flatMap(({ content }) => (Array.isArray(content) ? content.map((p) => p?.text) : [content]))
    .filter((content) => typeof content === "string");
}
