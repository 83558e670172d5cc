/** Checks that imports between folders run one way. It is part of `npm run lint`. */
import { globSync, readFileSync } from "node:fs";
import { posix } from "node:path";

/**
 * The folders in order. A folder may import those on earlier lines, so there are no cycles. A file
 * belongs to the longest entry that starts its path.
 */
const LAYERS = [
  ["core/util"],
  ["core/protocol"],
  ["core/config", "core/link"],
  ["core/datastore"],
  ["core/speculation"],
  ["core/grammar", "core/dispatch", "core/scheduler/policies"],
  ["core/text", "core/tenant"],
  ["core/scheduler"],
  ["core/serving"],
  ["core/modes/draft-model", "core/modes/device", "core/modes/staged"],
  ["core/modes/rejection"],
  ["wasm"],
  ["durable-objects", "gpu-backend/built.ts", "sdk"],
  ["worker", "gpu-backend/threads", "playground"],
  ["gpu-backend/model-files", "gpu-backend/grammar", "gpu-backend/replicas"],
  ["gpu-backend/tokenizer"],
  ["gpu-backend/engines"],
  ["gpu-backend/engines/native", "gpu-backend/engines/onnx", "gpu-backend/engines/llama-cpp"],
  ["gpu-backend/verify", "gpu-backend/modes/draft-model"],
  ["gpu-backend/modes/staged", "gpu-backend/modes/fit"],
  ["gpu-backend/loader"],
  ["gpu-backend/vllm"],
  ["gpu-backend/server"],
  ["local"],
  ["bench"],
  ["cli"],
  ["scripts"],
];

/** Code that runs in one place imports nothing that was written for another. The first match applies. */
const RUNTIMES: [folder: string, mayImport: string[]][] = [
  ["durable-objects", ["core", "wasm"]],
  ["worker", ["core", "durable-objects"]],
  ["gpu-backend", ["core", "wasm"]],
  ["sdk/thread", ["core", "wasm", "sdk"]],
  ["sdk", []],
  ["playground", ["sdk"]],
];

const FOLDERS = LAYERS.flat().sort((a, b) => b.length - a.length);
const RELATIVE_IMPORT = /\b(?:from|import)\s*\(?\s*"(\.[^"]*\.ts)"/g;

const isIn = (path: string, folder: string): boolean =>
  path === folder || path.startsWith(`${folder}/`);

/** Returns why `file` may not import `target`, or undefined if it may. */
export function checkImport(file: string, target: string): string | undefined {
  const [from, to] = [file, target].map((path) => FOLDERS.find((folder) => isIn(path, folder)));
  if (!from || !to) return `${from ? target : file} is in no folder of scripts/lint-imports.ts`;
  if (from === to) return undefined;
  const layer = (folder: string): number => LAYERS.findIndex((line) => line.includes(folder));
  if (layer(to) >= layer(from)) return `${from} must not import ${to}`;
  const [runtime, allowed] = RUNTIMES.find(([folder]) => isIn(file, folder)) ?? [];
  const isAllowed = !runtime || [runtime, ...allowed!].some((folder) => isIn(target, folder));
  return isAllowed ? undefined : `${runtime} must not import ${to}`;
}

if (import.meta.main) {
  const roots = new Set(FOLDERS.map((folder) => folder.split("/")[0]));
  const files = globSync(`{${[...roots]}}/**/*.ts`, { exclude: ["**/dist", "**/node_modules"] });
  for (const file of files.map((path) => path.replaceAll("\\", "/"))) {
    for (const [, relative] of readFileSync(file, "utf8").matchAll(RELATIVE_IMPORT)) {
      const problem = checkImport(file, posix.join(posix.dirname(file), relative!));
      if (!problem) continue;
      console.error(`${file} imports ${relative}: ${problem}.`);
      process.exitCode = 1;
    }
  }
}
