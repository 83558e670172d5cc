import { mkdirSync, readdirSync, renameSync } from "node:fs";
import { basename, dirname, join } from "node:path";

/**
 * Returns this process's temporary path for `target`, to be renamed into place once it is complete.
 * A dead process's temporary file is taken over, so it is resumed or removed and none accumulate.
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

const inProgress = new Map<string, Promise<void>>();

/** Runs `make`, unless this thread is making `target` already: both would use one temporary path. */
export function makeOnce(target: string, make: () => Promise<void>): Promise<void> {
  const making = inProgress.get(target) ?? make().finally(() => inProgress.delete(target));
  inProgress.set(target, making);
  return making;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}
