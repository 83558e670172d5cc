/** Draws the one-stream tables of `bench versus --json`: `node scripts/plot-peers.ts FILE… > plot.svg`. */
import { readFileSync } from "node:fs";
import type { Report } from "../bench/report.ts";
import { COLOURS, drawSvg, label } from "./svg.ts";

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [320, 20, 700, 60, 290];
const [OURS, ...PEERS] = COLOURS;
const FILLS = ["#9ccbc6", OURS, ...PEERS];

const tables = process.argv
  .slice(2)
  .flatMap((path) => readFileSync(path, "utf8").trim().split("\n"))
  .map((line): Report => JSON.parse(line))
  .filter(({ title }) => title.includes(" 1 at a time"));
const servers = tables[0]!.rows.map(({ server }) => server!);
const fastest = Math.max(...tables.flatMap(listSpeeds));
const groupWidth = (RIGHT - LEFT) / tables.length;
const barWidth = Math.floor(groupWidth / (servers.length + 1));

function listSpeeds({ rows }: Report): number[] {
  return rows.map((row) => Number(row.tokens_per_s));
}

function box(server: number, x: number, y: number, width: number, height: number): string {
  const fill = FILLS[server % FILLS.length];
  return `<rect x="${x}" y="${y}" width="${width}" height="${height}" fill="${fill}"/>`;
}

const key = servers.flatMap((name, server) => {
  const x = Math.round(LEFT + ((1 + server) * (RIGHT - LEFT)) / (1 + servers.length));
  return [box(server, x, 12, 12, 12), label(name, x + 16, 22, "start")];
});
const groups = tables.flatMap((table, index) => {
  const left = Math.round(LEFT + index * groupWidth + barWidth / 2);
  const [, prompts, temperature] = /^([^.:]+).*temperature ([\d.]+)/.exec(table.title)!;
  const bars = listSpeeds(table).flatMap((speed, server) => {
    const [x, height] = [left + server * barWidth, Math.round(((BOTTOM - TOP) * speed) / fastest)];
    return [
      box(server, x, BOTTOM - height, barWidth - 1, height),
      label(Math.round(speed), x + barWidth / 2, BOTTOM - height - 4),
    ];
  });
  const middle = left + (servers.length * barWidth) / 2;
  return [...bars, label(`${prompts} at ${temperature}`, middle, BOTTOM + 18)];
});
console.log(drawSvg(HEIGHT, [label("Tokens a second", LEFT, 22, "start"), ...key, ...groups]));
