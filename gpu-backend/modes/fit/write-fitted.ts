/** Writes a fitted folder. It is self-contained, so it can be copied to any backend. */
import * as fs from "node:fs";
import { join } from "node:path";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import { type Matrix, readPieces, toMatrix } from "../../model-files/matrix.ts";
import type { Safetensors } from "../../model-files/safetensors.ts";
import { scratchPathFor } from "../../model-files/scratch.ts";
import { type ExitHead, exitTensor, FIT_FILE, type Fit } from "../draft-model/fitted.ts";

type Entry = [name: string, shape: number[], matrix: Matrix];

const COPIED = ["config.json", "tokenizer.json"];
const OWN_FILES = [...COPIED, FIT_FILE, "model.safetensors"];

/** Throws unless `out` is absent, empty or an earlier fit, so that nothing else is overwritten. */
export function checkDestination(out: string): void {
  if (!fs.existsSync(out)) return;
  const names = fs.statSync(out).isDirectory() ? fs.readdirSync(out) : undefined;
  const isFit = names?.includes(FIT_FILE) && names.every((name) => OWN_FILES.includes(name));
  if (!isFit && names?.length !== 0)
    throw new Error(`${out} holds something other than a fitted drafter. Name a new folder.`);
}

export function writeFitted(
  out: string,
  { checkpoint, tensors }: { checkpoint: Checkpoint; tensors: Safetensors },
  fit: Fit,
  heads: readonly ExitHead[],
): void {
  const scratch = scratchPathFor(out);
  fs.mkdirSync(scratch, { recursive: true });
  try {
    for (const name of COPIED)
      fs.writeFileSync(join(scratch, name), fs.readFileSync(join(checkpoint.folder, name)));
    fs.writeFileSync(join(scratch, FIT_FILE), JSON.stringify(fit));
    const exits = heads.flatMap((head, i) => exitEntries(fit.exits[i]!, head));
    writeTensors(join(scratch, "model.safetensors"), [
      ...firstLayers(tensors, fit.exits[0]!),
      ...exits,
    ]);
    checkDestination(out);
    fs.rmSync(out, { recursive: true, force: true });
    fs.renameSync(scratch, out);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

/**
 * Selects the tensors of the first layers, the embedding and the final norm. GPT-2's attention
 * masks, which have more than two dimensions, are left out.
 */
function firstLayers(tensors: Safetensors, layers: number): Entry[] {
  return [...tensors.shapes].flatMap(([name, shape]): Entry[] => {
    const layer = Number(/(?:^|\.)(?:h|layers)\.(\d+)\./.exec(name)?.[1] ?? 0);
    const isWanted = layer < layers && !name.startsWith("lm_head") && [1, 2].includes(shape.length);
    return isWanted ? [[name, shape, tensors.get(name, ...(shape as [number]))]] : [];
  });
}

function exitEntries(exit: number, head: ExitHead): Entry[] {
  return Object.entries(head).map(([part, values]): Entry => {
    const shape = part === "weight" ? [head.bias.length, head.mean.length] : [values.length];
    return [exitTensor(exit, part as keyof ExitHead), shape, toMatrix(values, shape.at(-1)!)];
  });
}

function writeTensors(path: string, entries: readonly Entry[]): void {
  let end = 0;
  const described = entries.map(([name, shape, { rows, columns }]) => {
    const start = end;
    end += rows * columns * Float32Array.BYTES_PER_ELEMENT;
    return [name, { dtype: "F32", shape, data_offsets: [start, end] }];
  });
  const header = Buffer.from(JSON.stringify(Object.fromEntries(described)));
  const descriptor = fs.openSync(path, "w");
  try {
    fs.writeFileSync(descriptor, BigUint64Array.of(BigInt(header.length)));
    fs.writeFileSync(descriptor, header);
    for (const [, , matrix] of entries)
      for (const piece of readPieces([matrix])) fs.writeFileSync(descriptor, piece);
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}
