import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { eventually } from "./stack.ts";

export const OUTRIDER = [process.execPath, "cli/main.ts"];

/** With `stopAt`, the command is ended once its output matches that. */
export function run([command, ...args], { stopAt, ...options } = {}) {
  return new Promise((resolve) => {
    const child = execFile(command, args, options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
    if (stopAt) child.stdout.on("data", (text) => stopAt.test(text) && child.kill("SIGKILL"));
  });
}

/** A container may have nothing that reaps orphans, so zombies do not count. */
function isAlive(group) {
  const table = execFileSync("ps", ["-A", "-o", "pgid=,stat="], { encoding: "utf8" });
  return new RegExp(`^ *${group} +[^Z ]`, "m").test(table);
}

/** Starts a server in a process group of its own, and waits for it to print its address. */
export async function serve(t, [command, ...args], options = {}) {
  const child = spawn(command, args, { ...options, detached: true });
  const exited = once(child, "exit");
  const signalGroup = (signal) => {
    try {
      return process.kill(-child.pid, signal);
    } catch {
      return false;
    }
  };
  t.after(() => signalGroup("SIGKILL"));
  let output = "";
  for (const stream of [child.stdout, child.stderr])
    stream.on("data", (bytes) => {
      output += bytes;
    });
  // A stack logs its backends' addresses before its own.
  const ready = args.includes("backend")
    ? /"backend_ready".*?"url":"(http:[\w/.:]+)/
    : /ready (?:at|on) (http:[\w/.:]+)/i;
  const address = () => ready.exec(output)?.[1];
  await eventually(() => address() || child.exitCode !== null, 180_000);
  if (!address()) throw new Error(`${command} exited:\n${output}`);
  return { child, exited, url: address(), output: () => output, isGone: () => !isAlive(child.pid) };
}
