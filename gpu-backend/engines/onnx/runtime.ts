/**
 * Installs and loads ONNX Runtime. Its package's install script downloads CUDA libraries that we
 * never use, and a dependency cannot be told to skip its script. So it has its own lockfile, in
 * runtime/.
 */
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import type * as Ort from "onnxruntime-common";
import { packagePath } from "../../built.ts";
import { install } from "../install.ts";

const MANIFESTS = Object.fromEntries(
  ["package.json", "package-lock.json"].map((name) => [
    name,
    readFileSync(packagePath(`gpu-backend/engines/onnx/runtime/${name}`), "utf8"),
  ]),
);
const VERSION: string = JSON.parse(MANIFESTS["package.json"]!).dependencies["onnxruntime-node"];
const FOLDER = packagePath(`dist/onnxruntime-${VERSION}`);

export function installRuntime(): void {
  install({ title: "ONNX Runtime", folder: FOLDER, manifests: MANIFESTS });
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
