/** Finds what the build made. In a clone this file is source; in a package it is part of dist/. */
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** The bundles sit one folder deep, as this file does, so one relative path serves both. */
export function packagePath(relative: string): string {
  return fileURLToPath(new URL(`../${relative}`, import.meta.url));
}

export function loadKernel(name: "sampler" | "drafter"): WebAssembly.Module {
  return new WebAssembly.Module(readFileSync(packagePath(`dist/${name}.wasm`)));
}

/** The entry point of one of the backend's threads. */
export function threadPath(name: string): string {
  const isSource = import.meta.url.endsWith(".ts");
  return packagePath(isSource ? `gpu-backend/threads/${name}.ts` : `dist/${name}.js`);
}
