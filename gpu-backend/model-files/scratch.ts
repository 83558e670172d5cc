import { mkdirSync, readdirSync, renameSync } from "node:fs";
import { basename, dirname, join } from "node:path";

/**
 * Names this process's work-in-progress for `target`, to be renamed into place once it is whole.
 * What a dead process left behind is taken over, so that it is resumed or removed, and never piles up.
 */
export function scratchPathFor(target: string): string {
  const folder = dirname(target);
  const prefix = `${basename(target)}.partial-`;
  const mine = join(folder, prefix + process.pid);
  mkdirSync(folder, { recursive: true });
  for (const name of readdirSync(folder)) {
    if (!name.startsWith(prefix) || isRunning(Number(name.slice(prefix.length)))) continue;
    try {
      renameSync(join(folder, name), mine);
      break;
    } catch {
      // Another process took it first.
    }
  }
  return mine;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}
