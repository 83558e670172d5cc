import { readText } from "../../gpu-backend/model-files/json-file.ts";

export interface Arrival {
  atMs: number;
  /** The prompt's length, if it was recorded. */
  promptTokens?: number;
}

const TIME = /^(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d(?:\.\d+)?)(Z|[+-]\d\d:\d\d)?$/;

/** CSV with a heading: a TIMESTAMP column, and perhaps ContextTokens. */
export function readArrivals(path: string): Arrival[] {
  const lines = readText(path).split(/\r\n?|\n/);
  const splitCells = (line: string): string[] =>
    line.split(/[,;\t]/).map((cell) => cell.trim().replace(/^"(.*)"$/, "$1"));
  const first = lines.findIndex((line) => line.trim());
  const heading = splitCells(lines[first] ?? "").map((name) =>
    name.toLowerCase().replace(/[ _-]/g, ""),
  );
  const [timeColumn, promptColumn] = ["timestamp", "contexttokens"].map((name) =>
    heading.indexOf(name),
  );
  if (timeColumn! < 0) throw new Error(`${path} has no TIMESTAMP column.`);

  const arrivals = lines.flatMap((line, index): Arrival[] => {
    const cells = splitCells(line);
    if (index <= first || !cells.some(Boolean)) return [];
    const fault = (rule: string): Error => new Error(`${path}:${index + 1}: expected ${rule}.`);
    if (cells.length !== heading.length) throw fault(`${heading.length} columns`);
    const [, day, time, zone = "Z"] = TIME.exec(cells[timeColumn!]!) ?? [];
    const atMs = Date.parse(`${day}T${time}${zone}`);
    if (Number.isNaN(atMs)) throw fault("a time such as 2024-05-31 18:15:46.68");
    if (promptColumn! < 0) return [{ atMs }];
    const promptTokens = Number(cells[promptColumn!] || Number.NaN);
    if (Number.isInteger(promptTokens) && promptTokens >= 0 && promptTokens < 1e6)
      return [{ atMs, promptTokens }];
    throw fault("a number of tokens");
  });
  arrivals.sort((a, b) => a.atMs - b.atMs);
  if (arrivals.at(-1)?.atMs === arrivals[0]?.atMs)
    throw new Error(`${path} needs two different times.`);
  return arrivals;
}

/** The middle `count`, from time zero, stretched to a mean rate. Their bursts stay. */
export function atRate(arrivals: readonly Arrival[], count: number, perSecond: number): Arrival[] {
  const start = Math.max(0, (arrivals.length - count) >> 1);
  const taken = arrivals.slice(start, start + count);
  const [firstAt, lastAt] = [taken[0]!.atMs, taken.at(-1)!.atMs];
  const stretch = (1000 * (taken.length - 1)) / perSecond / (lastAt - firstAt || 1);
  return taken.map((arrival) => ({ ...arrival, atMs: (arrival.atMs - firstAt) * stretch }));
}
