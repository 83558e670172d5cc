/** A progress bar on stderr. Where that is not a terminal, a line for each quarter. */
import type { OnProgress } from "../gpu-backend/model-files/hub.ts";

const WIDTH = 24;

export function progressBar(): OnProgress {
  const { stderr } = process;
  let shown = "";
  return (task, done, total) => {
    const share = total > 0 ? Math.min(1, done / total) : 0;
    const percent = stderr.isTTY ? Math.floor(100 * share) : 25 * Math.floor(4 * share);
    const bar = "█".repeat(Math.floor((WIDTH * percent) / 100)).padEnd(WIDTH, "░");
    const line = `${bar} ${String(percent).padStart(3)}%  ${task}`;
    if (line === shown) return;
    shown = line;
    if (!stderr.isTTY) stderr.write(`${line}\n`);
    else
      stderr.write(`\r\x1b[K${line.slice(0, (stderr.columns || 80) - 1)}${share < 1 ? "" : "\n"}`);
  };
}
