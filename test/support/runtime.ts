/** Reaches past the API, to the runtime's process and its files. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";

/** Kills the workerd that this test process started, with no chance to finish anything. */
export function killRuntime() {
  const table = execFileSync("ps", ["-A", "-o", "pid=,ppid=,comm="], { encoding: "utf8" });
  const own = table
    .split("\n")
    .map((line) => line.trim().split(/\s+/))
    .filter(([, parent, name]) => Number(parent) === process.pid && name.endsWith("workerd"));
  assert.equal(own.length, 1);
  process.kill(Number(own[0][0]), "SIGKILL");
}

/** Every byte that the Durable Objects have on disk, their journals included. */
export function storedText(stateDir) {
  const read = (path) => {
    try {
      return readFileSync(path, "latin1");
    } catch {
      return ""; // It was erased just now.
    }
  };
  return globSync(join(stateDir, "**/*.sqlite*")).map(read).join("");
}
