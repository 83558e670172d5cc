/**
 * Draws docs/growth.svg. Each argument is NAME=FILE, where the file holds the output of
 * `outrider bench growth --json`. Names that share a first word share a colour.
 */
import { readFileSync, writeFileSync } from "node:fs";

type Row = { datastore_tokens: number; tokens_per_step: number };

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [720, 360, 60, 700, 44, 310];
const COLOURS = ["#0b7a70", "#c2570c", "#6d4fc2"];
const [X_STEP, Y_STEP] = [4000, 0.5];

const series = process.argv.slice(2).map((argument) => {
  const [name, path] = argument.split("=") as [string, string];
  const rows: Row[] = JSON.parse(readFileSync(path, "utf8")).rows;
  return { name, kind: name.split(/\W/)[0], rows };
});
const all = series.flatMap(({ rows }) => rows);
const xTicks = ticks(0, X_STEP, Math.max(...all.map((row) => row.datastore_tokens)));
const yTicks = ticks(1, Y_STEP, Math.max(...all.map((row) => row.tokens_per_step)));
const x = (tokens: number): number => Math.round(LEFT + ((RIGHT - LEFT) * tokens) / xTicks.at(-1)!);
const y = (rate: number): number =>
  Math.round(BOTTOM - ((BOTTOM - TOP) * (rate - 1)) / (yTicks.at(-1)! - 1));

function ticks(first: number, step: number, most: number): number[] {
  return Array.from({ length: Math.ceil((most - first) / step) + 1 }, (_, i) => first + i * step);
}

function label(text: string | number, left: number, top: number, anchor: string): string {
  return `<text x="${left}" y="${top}" text-anchor="${anchor}" fill="#333">${text}</text>`;
}

const kinds = [...new Set(series.map(({ kind }) => kind))];
const curves = series.flatMap(({ name, kind, rows }, index) => {
  const isFirst = series.findIndex((other) => other.kind === kind) === index;
  const colour = COLOURS[kinds.indexOf(kind) % COLOURS.length];
  const pen = `fill="none" stroke="${colour}" stroke-width="2" stroke-dasharray="${isFirst ? 0 : 5}"`;
  const points = rows.map((row) => `${x(row.datastore_tokens)},${y(row.tokens_per_step)}`);
  const keyAt = LEFT + (index * (RIGHT - LEFT)) / series.length;
  return [
    `<polyline points="${points.join(" ")}" ${pen}/>`,
    `<path d="M${Math.round(keyAt)} 18h24" ${pen}/>`,
    label(name, Math.round(keyAt) + 28, 22, "start"),
  ];
});

const svg = [
  `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12">`,
  `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
  ...yTicks.map((rate) => `<path d="M${LEFT} ${y(rate)}H${RIGHT}" stroke="#ddd"/>`),
  ...yTicks.map((rate) => label(rate.toFixed(1), LEFT - 8, y(rate) + 4, "end")),
  ...xTicks.map((tokens) => label(`${tokens / 1000}k`, x(tokens), BOTTOM + 18, "middle")),
  label("Tokens in the datastore", (LEFT + RIGHT) / 2, HEIGHT - 10, "middle"),
  `<g transform="rotate(-90)">${label("Tokens per step", -(TOP + BOTTOM) / 2, 18, "middle")}</g>`,
  ...curves,
  "</svg>\n",
];
writeFileSync("docs/growth.svg", svg.join("\n"));
