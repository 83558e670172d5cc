import { cpSync, globSync, mkdirSync, symlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { installRuntime } from "../../gpu-backend/engines/onnx/runtime.ts";
import { run } from "./command.ts";
import { scratch } from "./scratch.ts";
import { tinyModel } from "./stack.ts";

/** A copy of the built command that has not compiled its kernels yet. */
export function freshInstall() {
  installRuntime();
  const root = scratch();
  mkdirSync(join(root, "dist"));
  for (const path of globSync(["dist/*.js", "dist/*.wasm", "package.json"]))
    cpSync(path, join(root, path));
  for (const path of globSync(["node_modules", "gpu-backend", "dist/onnxruntime-*"]))
    symlinkSync(resolve(path), join(root, path));
  const outrider = (args, env) =>
    run([process.execPath, join(root, "dist/main.js"), ...args], {
      env: { ...process.env, ...env },
    });
  return { root, outrider, built: () => globSync("dist/kernels-*", { cwd: root }) };
}

/** Starts a backend, and gives its log once it is ready, or its error. */
export async function backendLog(root, flags, env) {
  const command = [process.execPath, join(root, "dist/main.js"), "backend", "--port=0"];
  const { code, stdout, stderr } = await run([...command, `--model=${tinyModel}`, ...flags], {
    env: { ...process.env, ...env },
    stopAt: /backend_ready/,
  });
  return { code, stderr, lines: stdout.split("\n").filter(Boolean).map(JSON.parse) };
}
