/** The documents of a JSON Lines file: one for each line, or for each answer in it. */

/** Answers come before prompts, because it is answers that are drafted. */
const FIELDS = ["text", "content", "completion", "output", "response", "answer", "messages"];

export interface JsonLinesOptions {
  field: string | undefined;
  damage: string | undefined;
  /** `place` follows the file's name: `:3` for a line, and `[2]` for an array's item. */
  onBadRecord(place: string, cause: string): void;
}

type JsonRecord = { place: string } & ({ value: unknown } | { problem: string });

export function* jsonLines(
  text: string,
  { field, damage, onBadRecord }: JsonLinesOptions,
): Generator<string> {
  const names = field === undefined ? FIELDS : [field];
  for (const record of parseArray(text, damage) ?? parseLines(text, damage)) {
    if ("problem" in record) {
      onBadRecord(record.place, record.problem);
      continue;
    }
    const candidates = [record.value, ...names.map((name) => Object(record.value)[name])];
    const texts = candidates.map(findTexts).find((found) => found.length > 0);
    if (texts) yield* texts;
    else
      onBadRecord(
        record.place,
        `it has no text under ${names.join(", ")}; name its field with --field`,
      );
  }
}

function* parseLines(text: string, damage: string | undefined): Generator<JsonRecord> {
  for (const [index, line] of text.split("\n").entries()) {
    if (!line.trim()) continue;
    const place = `:${index + 1}`;
    const value = parseJson(line);
    if (damage && line.includes("\uFFFD")) yield { place, problem: damage };
    else if (value === undefined) yield { place, problem: "it is not valid JSON" };
    else yield { place, value };
  }
}

/** Returns the items of a file that is one JSON array, whatever its name says. */
function parseArray(text: string, damage: string | undefined): JsonRecord[] | undefined {
  if (!text.trimStart().startsWith("[")) return undefined;
  const items = parseJson(text);
  if (!Array.isArray(items)) {
    if (/^\s*\[\s*\n/.test(text))
      throw new Error("it is a JSON array, but is damaged or cut short");
    return undefined;
  }
  // A list of chat messages is one record.
  const isChat = items.some((item) => item?.role === "assistant");
  return (isChat ? [items] : items).map((value, index) => {
    const place = isChat ? "" : `[${index}]`;
    const isDamaged = damage && JSON.stringify(value).includes("\uFFFD");
    return isDamaged ? { place, problem: damage } : { place, value };
  });
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text.trim());
  } catch {
    return undefined;
  }
}

/** A string itself, or what the assistant says in a list of chat messages. */
function findTexts(value: unknown): string[] {
  if (typeof value === "string") return [value];
  if (!Array.isArray(value)) return [];
  return value
    .filter((message) => message?.role === "assistant")
    .flatMap(({ content }) => (Array.isArray(content) ? content.map((p) => p?.text) : [content]))
    .filter((content) => typeof content === "string");
}
