import { execFileSync } from "node:child_process";
import { sum } from "../../core/util/statistics.ts";

/** The resident memory of processes that this one started: by id, or else every workerd. */
export function residentMb(pid?: number): number {
  const table = execFileSync("ps", ["-A", "-o", "pid=,ppid=,rss=,comm="], { encoding: "utf8" });
  const rows = table.split("\n").map((line) => line.trim().split(/\s+/));
  const own = rows.filter(
    ([id, parent, , name]) =>
      Number(parent) === process.pid && (pid ? Number(id) === pid : name!.endsWith("workerd")),
  );
  return sum(own.map(([, , kilobytes]) => Number(kilobytes))) / 1024;
}
