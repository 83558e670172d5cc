/** Finds what the build made. In a clone this file is source; in a package it is part of dist/. */
import { readFileSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";

/** The bundles sit one folder deep, as this file does, so one relative path serves both. */
export function packagePath(relative: string): string {
  return fileURLToPath(new URL(`../${relative}`, import.meta.url));
}

export function loadKernel(name: "sampler" | "drafter"): WebAssembly.Module {
  return new WebAssembly.Module(readFileSync(packagePath(`dist/${name}.wasm`)));
}

/** The file to start a thread or a process from, given its source's path without the extension. */
export function entryPath(source: string): string {
  const isSource = import.meta.url.endsWith(".ts");
  return packagePath(isSource ? `${source}.ts` : `dist/${basename(source)}.js`);
}
