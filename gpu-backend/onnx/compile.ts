/** Builds a checkpoint's graph once, and keeps it on disk. A cache entry appears whole or not at all. */
import * as fs from "node:fs";
import { join } from "node:path";
import { cachePath, sha256 } from "../model/cache.ts";
import type { Checkpoint } from "../model/checkpoint.ts";
import { Safetensors } from "../model/safetensors.ts";
import { scratchPathFor } from "../model/scratch.ts";
import { buildDecoder } from "./decoder.ts";
import type { Quant } from "./layers.ts";
import { encodeModel } from "./protobuf.ts";
import { WeightsFile } from "./weights-file.ts";

/** Raise this with any change to the graph or to the layout of its weights. */
const GRAPH_VERSION = 2;

export interface CompiledModel {
  graphPath: string;
  weightBytes: number;
  /** Equal on any machine for equal weights, architecture and precision. */
  digest: string;
}

export function compile(checkpoint: Checkpoint, quant: Quant): CompiledModel {
  const folder = cacheFolder(checkpoint, quant);
  if (!fs.existsSync(folder)) build(checkpoint, quant, folder);
  return {
    graphPath: join(folder, "model.onnx"),
    weightBytes: fs.statSync(join(folder, "weights.bin")).size,
    digest: fs.readFileSync(join(folder, "digest"), "utf8"),
  };
}

export function isCompiled(checkpoint: Checkpoint, quant: Quant): boolean {
  return fs.existsSync(cacheFolder(checkpoint, quant));
}

function cacheFolder({ id, architecture, weightFiles }: Checkpoint, quant: Quant): string {
  return cachePath(`${id}-${quant}`, [GRAPH_VERSION, architecture], weightFiles);
}

function build({ architecture, weightFiles }: Checkpoint, quant: Quant, folder: string): void {
  const scratch = scratchPathFor(folder);
  fs.mkdirSync(scratch, { recursive: true });
  try {
    using tensors = new Safetensors(weightFiles);
    {
      using file = new WeightsFile(join(scratch, "weights.bin"));
      const graph = encodeModel(buildDecoder(architecture, tensors, file, quant));
      fs.writeFileSync(join(scratch, "model.onnx"), graph, { flush: true });
      const digest = sha256(file.finish() + sha256(graph));
      fs.writeFileSync(join(scratch, "digest"), digest, { flush: true });
    }
    fs.renameSync(scratch, folder);
  } catch (error) {
    if (!fs.existsSync(folder)) throw error; // Otherwise another process has just built the same.
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
