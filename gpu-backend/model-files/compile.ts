/**
 * Converts a checkpoint for an engine, and caches the result on disk. Entries appear atomically.
 */
import * as fs from "node:fs";
import { join } from "node:path";
import { cachePath, sha256 } from "./cache.ts";
import type { Checkpoint } from "./checkpoint.ts";
import { Safetensors } from "./safetensors.ts";
import { scratchPathFor } from "./scratch.ts";
import type { Source } from "./source.ts";
import { type Weights, WeightsFile } from "./weights-file.ts";

/** Raise this with any change to an ONNX graph or to the layout of its weights. */
const GRAPH_VERSION = 5;

/** What to build. `files` writes the weights, and returns the other files by name. */
export interface Recipe {
  label: string;
  checkpoint: Checkpoint;
  /** Anything else that the result depends on. */
  inputs?: unknown;
  morePaths?: string[];
  files(source: Source, weights: Weights): Record<string, Uint8Array | string>;
}

export interface Compiled {
  folder: string;
  weightBytes: number;
  /** A hash of the built files' contents, so it is the same on every machine. */
  digest: string;
}

/** Builds a recipe unless it is already cached, and returns the result's folder. */
export function compile(recipe: Recipe): Compiled {
  const folder = folderFor(recipe);
  if (!fs.existsSync(folder)) build(recipe, folder);
  return {
    folder,
    weightBytes: fs.statSync(join(folder, "weights.bin")).size,
    digest: fs.readFileSync(join(folder, "digest"), "utf8"),
  };
}

export function isCompiled(recipe: Recipe): boolean {
  return fs.existsSync(folderFor(recipe));
}

function folderFor({ label, checkpoint, inputs, morePaths = [] }: Recipe): string {
  const { id, architecture, weightFiles } = checkpoint;
  const paths = [...weightFiles, ...morePaths];
  return cachePath(`${id}-${label}`, [GRAPH_VERSION, architecture, inputs], paths);
}

function build({ checkpoint, files }: Recipe, folder: string): void {
  const scratch = scratchPathFor(folder);
  const write = (name: string, data: Uint8Array | string): void =>
    fs.writeFileSync(join(scratch, name), data, { flush: true });
  fs.mkdirSync(scratch, { recursive: true });
  try {
    using tensors = new Safetensors(checkpoint.weightFiles);
    {
      using weights = new WeightsFile(join(scratch, "weights.bin"));
      const others = files({ shape: checkpoint.architecture, tensors }, weights);
      for (const [name, data] of Object.entries(others)) write(name, data);
      write("digest", sha256(weights.finish() + Object.values(others).map(sha256).join("")));
    }
    fs.renameSync(scratch, folder);
  } catch (error) {
    if (!fs.existsSync(folder)) throw error; // Otherwise another process has just built the same.
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
