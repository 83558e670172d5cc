import { createHash } from "node:crypto";
import { closeSync, fsyncSync, openSync, writeFileSync } from "node:fs";
import { basename } from "node:path";

/** Where a tensor lies in a weights file. */
export interface Extent {
  file: string;
  offset: number;
  length: number;
}

/** Tensors are page-aligned, so that ONNX Runtime can map each and unmap it after repacking. */
const PAGE_BYTES = 4096;

export interface Weights {
  /** Appends one tensor, given in pieces. */
  append(pieces: Iterable<ArrayBufferView>): Extent;
}

/**
 * Writes the weights file that an engine loads. ONNX graphs keep their weights in such a file, so
 * protobuf's 2 GB limit never applies.
 */
export class WeightsFile implements Weights, Disposable {
  readonly #name: string;
  readonly #descriptor: number;
  readonly #hash = createHash("sha256");
  #size = 0;

  constructor(path: string) {
    this.#name = basename(path);
    this.#descriptor = openSync(path, "w");
  }

  append(pieces: Iterable<ArrayBufferView>): Extent {
    this.#write(new Uint8Array((PAGE_BYTES - (this.#size % PAGE_BYTES)) % PAGE_BYTES));
    const offset = this.#size;
    for (const { buffer, byteOffset, byteLength } of pieces) {
      this.#write(new Uint8Array(buffer, byteOffset, byteLength));
    }
    return { file: this.#name, offset, length: this.#size - offset };
  }

  /** Makes the file durable, and returns its SHA-256. */
  finish(): string {
    fsyncSync(this.#descriptor);
    return this.#hash.digest("hex");
  }

  [Symbol.dispose](): void {
    closeSync(this.#descriptor);
  }

  #write(bytes: Uint8Array): void {
    writeFileSync(this.#descriptor, bytes);
    this.#hash.update(bytes);
    this.#size += bytes.length;
  }
}
