/** A checkpoint's weights, packed for the kernels: how the file is written, and how it is loaded. */
import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { dirname } from "node:path";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import type { Recipe } from "../../model-files/compile.ts";
import type { Quant } from "../../model-files/quantize.ts";
import { Safetensors } from "../../model-files/safetensors.ts";
import type { Source } from "../../model-files/source.ts";
import { koffi } from "../ffi.ts";
import type { Arena } from "./arena.ts";
import type { Pointer } from "./bindings.ts";
import { gpt2 } from "./families/gpt2.ts";
import { llama } from "./families/llama.ts";
import type { Network } from "./families/network.ts";
import { WeightLayout } from "./weight-layout.ts";

/**
 * Raise this with any change to the packed layout, or to the bits that the kernels compute. It is
 * part of the fingerprint, so that an answer never moves between backends that round differently.
 */
const VERSION = 1;
const READ_BYTES = 2 ** 26;

export interface PackedModel {
  network: Network;
  isQuantized: boolean;
  /** The address that the network's offsets count from. */
  weights: Pointer;
}

export function packedWeights(checkpoint: Checkpoint, quant: Quant): Recipe {
  return {
    label: `native-${quant}`,
    checkpoint,
    inputs: VERSION,
    files(source, file) {
      const layout = new WeightLayout(quant);
      describeNetwork(source, layout);
      file.append(layout.contents());
      return { "model.json": JSON.stringify({ version: VERSION, architecture: source.shape }) };
    },
  };
}

/** The file is read, not mapped, so that the weights can lie in huge pages. */
export function loadPackedModel(
  { architecture, weightFiles }: Checkpoint,
  quant: Quant,
  path: string,
  arena: Arena,
): PackedModel {
  using tensors = new Safetensors(weightFiles);
  const layout = new WeightLayout(quant);
  const network = describeNetwork({ shape: architecture, tensors }, layout);
  const damaged = new Error(`${path} is damaged. Delete ${dirname(path)}, and it will be rebuilt.`);
  const descriptor = openSync(path, "r");
  try {
    if (fstatSync(descriptor).size !== layout.bytes) throw damaged;
    const weights = arena.allocate(layout.bytes, true);
    for (let done = 0; done < layout.bytes; ) {
      const piece = koffi.view(weights + BigInt(done), Math.min(READ_BYTES, layout.bytes - done));
      const count = readSync(descriptor, new Uint8Array(piece), { position: done });
      if (count === 0) throw damaged;
      done += count;
    }
    return { network, weights, isQuantized: quant !== "f32" };
  } finally {
    closeSync(descriptor);
  }
}

function describeNetwork({ shape, tensors }: Source, layout: WeightLayout): Network {
  return shape.family === "gpt2" ? gpt2(shape, tensors, layout) : llama(shape, tensors, layout);
}
