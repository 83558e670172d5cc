/** A benchmark's result: a table that can be printed as Markdown or as JSON. */

export interface Report {
  title: string;
  simulated?: true;
  rows: Record<string, string | number>[];
}

export function print(report: Report, asJson: boolean | undefined): void {
  console.log(asJson ? JSON.stringify(report) : toMarkdown(report));
}

export function toMarkdown({ title, rows }: Report): string {
  const columns = [...new Set(rows.flatMap(Object.keys))];
  const table = [
    columns.map((column) => column.replaceAll("_", " ")),
    columns.map(() => "---"),
    ...rows.map((row) => columns.map((column) => formatCell(row[column]))),
  ];
  const widths = columns.map((_, i) => Math.max(...table.map((cells) => cells[i]!.length)));
  const lines = table.map((cells) => cells.map((cell, i) => cell.padEnd(widths[i]!)).join(" | "));
  return `${title}\n\n${lines.map((line) => `| ${line} |\n`).join("")}`;
}

function formatCell(value: string | number | undefined): string {
  if (typeof value !== "number") return value ?? "";
  if (Number.isNaN(value)) return "–";
  return Number.isInteger(value) || value >= 100
    ? value.toFixed(0)
    : value.toFixed(value < 10 ? 2 : 1);
}
