/** Reads safetensors files as float32, some rows at a time. */
import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { z } from "zod";
import type { Dtype, Matrix } from "./matrix.ts";

const MAX_HEADER_BYTES = 100_000_000;
const entry = z.object({
  dtype: z.string(),
  shape: z.array(z.int().nonnegative()),
  data_offsets: z.tuple([z.int().nonnegative(), z.int().nonnegative()]),
});

interface Stored extends z.infer<typeof entry> {
  descriptor: number;
  dataStart: number;
}

const DTYPES = new Map<string, { bytes: number; widen(raw: ArrayBuffer): Float32Array }>([
  ["F32", { bytes: 4, widen: (raw) => new Float32Array(raw) }],
  ["F16", { bytes: 2, widen: (raw) => new Float32Array(new Float16Array(raw)) }],
  ["BF16", { bytes: 2, widen: widenBfloat16 }],
]);

export class Safetensors implements Disposable {
  readonly #tensors = new Map<string, Stored>();
  readonly #descriptors: number[] = [];

  constructor(paths: string[]) {
    try {
      for (const path of paths) this.#index(path);
    } catch (error) {
      this[Symbol.dispose]();
      throw error;
    }
  }

  get shapes(): Map<string, number[]> {
    return new Map([...this.#tensors].map(([name, { shape }]) => [name, shape]));
  }

  has(name: string): boolean {
    return this.#tensors.has(name);
  }

  /** The tensor of that name, which must have the shape that config.json implies. */
  get(name: string, ...shape: [number] | [number, number]): Matrix {
    const tensor = this.#tensors.get(name);
    if (!tensor) throw new Error(`The checkpoint has no tensor ${name}.`);
    if (String(tensor.shape) !== String(shape)) {
      throw new Error(
        `Tensor ${name} has shape [${tensor.shape}]; config.json implies [${shape}].`,
      );
    }
    const dtype = DTYPES.get(tensor.dtype);
    if (!dtype)
      throw new Error(`Tensor ${name} is ${tensor.dtype}; only F32, F16 and BF16 are read.`);
    const [rows, columns] = shape.length === 1 ? [1, shape[0]] : shape;
    const [begin, end] = tensor.data_offsets;
    const rowBytes = columns * dtype.bytes;
    if (end - begin !== rows * rowBytes)
      throw new Error(`Tensor ${name} has the wrong byte count.`);
    const start = tensor.dataStart + begin;
    return {
      rows,
      columns,
      dtype: tensor.dtype as Dtype,
      read: (first, count) =>
        dtype.widen(readBytes(tensor.descriptor, start + first * rowBytes, count * rowBytes)),
    };
  }

  [Symbol.dispose](): void {
    for (const descriptor of this.#descriptors.splice(0)) closeSync(descriptor);
  }

  #index(path: string): void {
    const descriptor = openSync(path, "r");
    this.#descriptors.push(descriptor);
    const { size } = fstatSync(descriptor);
    const invalid = new Error(`${path} is not a safetensors file. Is it a Git LFS pointer?`);
    if (size < 8) throw invalid;
    const headerBytes = Number(new DataView(readBytes(descriptor, 0, 8)).getBigUint64(0, true));
    if (headerBytes > Math.min(MAX_HEADER_BYTES, size - 8)) throw invalid;

    let tensors: Record<string, z.infer<typeof entry>>;
    try {
      const header = new TextDecoder().decode(readBytes(descriptor, 8, headerBytes));
      const { __metadata__, ...rest } = JSON.parse(header);
      tensors = z.record(z.string(), entry).parse(rest);
    } catch {
      throw invalid;
    }
    const dataStart = 8 + headerBytes;
    for (const [name, tensor] of Object.entries(tensors)) {
      if (dataStart + tensor.data_offsets[1] > size) {
        throw new Error(`${path} is truncated: tensor ${name} runs past its end.`);
      }
      this.#tensors.set(name, { ...tensor, descriptor, dataStart });
    }
  }
}

function readBytes(descriptor: number, position: number, length: number): ArrayBuffer {
  const bytes = new Uint8Array(length);
  for (let done = 0; done < length; ) {
    const count = readSync(descriptor, bytes, done, length - done, position + done);
    if (count === 0) throw new Error("A safetensors file was cut short while it was being read.");
    done += count;
  }
  return bytes.buffer;
}

function widenBfloat16(raw: ArrayBuffer): Float32Array {
  const words = new Uint32Array(new Uint16Array(raw));
  for (let i = 0; i < words.length; i++) words[i]! <<= 16;
  return new Float32Array(words.buffer);
}
