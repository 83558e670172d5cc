/**
 * Draws a benchmark's table as SVG: `node scripts/plot.ts X Y NAME=FILE… > plot.svg`. X and Y name
 * columns, and each file holds one table from `--json`. Names that share a first word share a colour.
 * Points are spaced evenly, in the order of X, unless X counts tokens.
 */
import { readFileSync } from "node:fs";
import { COLOURS, drawSvg, label } from "./svg.ts";

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [360, 60, 700, 44, 310];
const Y_STEP = 0.5;
const MAX_X_TICKS = 8;

const [xColumn, yColumn, ...sources] = process.argv.slice(2) as [string, string, ...string[]];
const series = sources.map((source) => {
  const [name, path] = source.split("=") as [string, string];
  const rows: Record<string, number>[] = JSON.parse(readFileSync(path, "utf8")).rows;
  return {
    name,
    kind: name.split(/\W/)[0],
    points: rows.map((row) => ({ x: row[xColumn]!, y: row[yColumn]! })),
  };
});
const all = series.flatMap(({ points }) => points);
const isToScale = xColumn.endsWith("tokens");
const xs = [...new Set(all.map(({ x }) => x))].sort((a, b) => a - b);
const xTicks = isToScale ? ticks(0, chooseStep(xs.at(-1)!), xs.at(-1)!) : xs;
const yTicks = ticks(1, Y_STEP, Math.max(...all.map(({ y }) => y)));

function left(x: number): number {
  const share = isToScale ? x / xTicks.at(-1)! : xs.indexOf(x) / (xs.length - 1);
  return Math.round(LEFT + (RIGHT - LEFT) * share);
}

function top(y: number): number {
  return Math.round(BOTTOM - ((BOTTOM - TOP) * (y - 1)) / (yTicks.at(-1)! - 1));
}

/** The smallest round step that covers `most` without crowding the axis. */
function chooseStep(most: number): number {
  const power = 10 ** Math.floor(Math.log10(most / MAX_X_TICKS));
  return power * [1, 2, 4, 5, 10].find((factor) => power * factor * MAX_X_TICKS >= most)!;
}

function ticks(first: number, step: number, most: number): number[] {
  return Array.from({ length: Math.ceil((most - first) / step) + 1 }, (_, i) => first + i * step);
}

const kinds = [...new Set(series.map(({ kind }) => kind))];
const curves = series.flatMap(({ name, kind, points }, index) => {
  const isFirst = series.findIndex((other) => other.kind === kind) === index;
  const colour = COLOURS[kinds.indexOf(kind) % COLOURS.length];
  const pen = `fill="none" stroke="${colour}" stroke-width="2" stroke-dasharray="${isFirst ? 0 : 5}"`;
  const keyAt = Math.round(LEFT + (index * (RIGHT - LEFT)) / series.length);
  return [
    `<polyline points="${points.map(({ x, y }) => `${left(x)},${top(y)}`).join(" ")}" ${pen}/>`,
    `<path d="M${keyAt} 18h24" ${pen}/>`,
    label(name, keyAt + 28, 22, "start"),
  ];
});

const shapes = [
  ...yTicks.map((y) => `<path d="M${LEFT} ${top(y)}H${RIGHT}" stroke="#ddd"/>`),
  ...yTicks.map((y) => label(y.toFixed(1), LEFT - 8, top(y) + 4, "end")),
  ...xTicks.map((x) => label(isToScale ? `${x / 1000}k` : x, left(x), BOTTOM + 18)),
  label(xColumn.replaceAll("_", " "), (LEFT + RIGHT) / 2, HEIGHT - 10),
  `<g transform="rotate(-90)">${label(yColumn.replaceAll("_", " "), -(TOP + BOTTOM) / 2, 18)}</g>`,
  ...curves,
];
console.log(drawSvg(HEIGHT, shapes));
