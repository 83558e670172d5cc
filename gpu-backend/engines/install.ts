/**
 * Installs an engine's native packages when they are first needed, each set in a folder of its own.
 * They are no dependencies of ours, so nobody downloads an engine that they do not use, and no
 * install script of theirs ever runs.
 */
import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { scratchPathFor } from "../model-files/scratch.ts";

export interface Packages {
  title: string;
  folder: string;
  /** package.json, and its lockfile if the packages have dependencies of their own. */
  manifests: Record<string, string>;
}

const QUIET = ["--no-audit", "--no-fund", "--loglevel=error"];

/** The folder appears whole or not at all. */
export function install({ title, folder, manifests }: Packages): void {
  if (fs.existsSync(folder)) return;
  console.error(`Installing ${title}…`);
  const scratch = scratchPathFor(folder);
  try {
    fs.mkdirSync(scratch, { recursive: true });
    for (const [name, text] of Object.entries(manifests))
      fs.writeFileSync(join(scratch, name), text);
    const command = "package-lock.json" in manifests ? "ci" : "install";
    const { status, error } = spawnSync(
      "npm",
      [command, "--prefix=.", "--ignore-scripts", ...QUIET],
      { cwd: scratch, shell: process.platform === "win32", stdio: ["ignore", "ignore", 2] },
    );
    if (status !== 0) throw new Error(`npm could not install ${title}. ${error?.message ?? ""}`);
    fs.renameSync(scratch, folder);
  } catch (error) {
    if (!fs.existsSync(folder)) throw error; // Otherwise another process has just installed it.
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
