/**
 * Installs and loads ONNX Runtime. Its package's install script downloads CUDA libraries that we
 * never use, and a dependency cannot be told to skip its script. So it is no dependency: it has its
 * own lockfile in runtime/, and is installed from that with scripts turned off.
 */
import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import type * as Ort from "onnxruntime-common";
import { packagePath } from "../built.ts";
import { scratchPathFor } from "../model/scratch.ts";

const MANIFESTS = ["package.json", "package-lock.json"].map((name) => ({
  name,
  text: fs.readFileSync(packagePath(`gpu-backend/onnx/runtime/${name}`), "utf8"),
}));
const VERSION: string = JSON.parse(MANIFESTS[0]!.text).dependencies["onnxruntime-node"];
const FOLDER = packagePath(`dist/onnxruntime-${VERSION}`);

export function installRuntime(): void {
  if (fs.existsSync(FOLDER)) return;
  console.error("Installing ONNX Runtime…");
  const scratch = scratchPathFor(FOLDER);
  try {
    fs.mkdirSync(scratch, { recursive: true });
    for (const { name, text } of MANIFESTS) fs.writeFileSync(join(scratch, name), text);
    const args = [
      "ci",
      "--prefix=.",
      "--ignore-scripts",
      "--no-audit",
      "--no-fund",
      "--loglevel=error",
    ];
    const shell = process.platform === "win32";
    const { status, error } = spawnSync("npm", args, {
      cwd: scratch,
      shell,
      stdio: ["ignore", "ignore", 2],
    });
    if (status !== 0)
      throw new Error(`npm could not install ONNX Runtime. ${error?.message ?? ""}`);
    fs.renameSync(scratch, FOLDER);
  } catch (error) {
    if (!fs.existsSync(FOLDER)) throw error; // Otherwise another process has just installed it.
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

export function loadRuntime(): typeof Ort {
  disableTelemetry();
  return createRequire(join(FOLDER, "package.json"))("onnxruntime-node");
}

/**
 * ONNX Runtime reports usage to its vendor unless this variable is set when it loads. A worker
 * thread's `process.env` is only a copy, so the thread that starts one must call this too.
 */
export function disableTelemetry(): void {
  process.env.ORT_DISABLE_TELEMETRY = "1";
}
