/**
 * Builds the list of operations that the kernels run for a step. The kernels check nothing, so every
 * shape is checked here, once, as its operation is added.
 */
import assert from "node:assert/strict";
import type { Architecture } from "../../model-files/architecture.ts";
import type { Arena } from "./arena.ts";
import type { BatchInputs } from "./batch-inputs.ts";
import {
  type Activations,
  BLOCK,
  FORMATS,
  type Kernels,
  type KvPages,
  type OperationFields,
  type OperationName,
  type Pointer,
  roundUp,
  type Weights,
} from "./bindings.ts";
import type { PackedMatrix, PackedVector } from "./weight-layout.ts";

export interface Linear {
  weights: PackedMatrix;
  bias?: PackedVector;
}

/** LayerNorm has a bias, and RMSNorm has none. */
export interface NormWeights {
  weight: PackedVector;
  bias?: PackedVector;
}

export interface HeadNorms {
  queryNorm?: PackedVector;
  keyNorm?: PackedVector;
}

export interface BuildContext {
  kernels: Kernels;
  arena: Arena;
  shape: Architecture;
  /** The address that the offsets of packed tensors count from. */
  weights: Pointer;
  isQuantized: boolean;
  batch: BatchInputs;
  cache: KvPages;
  staging: KvPages;
}

/** The rows that a program computes: where their number is kept, and the most that it can be. */
export interface Rows {
  count: Pointer;
  capacity: number;
}

/** Each method's result is overwritten by the next call of that method with the same width. */
export class ProgramBuilder {
  readonly #program: Pointer;
  readonly #context: BuildContext;
  readonly #rows: Rows;
  readonly #buffers = new Map<string, Activations>();

  constructor(program: Pointer, context: BuildContext, rows: Rows) {
    this.#program = program;
    this.#context = context;
    this.#rows = rows;
  }

  embedTokens(table: PackedMatrix): Activations {
    const { shape, batch } = this.#context;
    const output = this.#buffer("hidden", shape.width);
    this.#embed(table, shape.vocabSize, batch.tokens.address, output, false);
    return output;
  }

  addPositions(hidden: Activations, table: PackedMatrix): void {
    const { shape, batch } = this.#context;
    this.#embed(table, shape.contextLength, batch.positions.address, hidden, true);
  }

  /** With `gather`, it reads only the rows that are listed there. */
  norm(input: Activations, { weight, bias }: NormWeights, gather?: Pointer): Activations {
    assert(gather || input.rows === this.#rows.count, "A norm's input has other rows.");
    const output = this.#matmulInput("norm", input.width);
    this.#add("norm", {
      input,
      gather: gather ?? null,
      weight: this.#vector(weight, input.width),
      bias: this.#vector(bias, input.width),
      epsilon: this.#context.shape.normEpsilon,
      output,
    });
    return output;
  }

  linear(input: Activations, layer: Linear): Activations {
    const output = this.#buffer("linear", layer.weights.outputs);
    this.#multiply(input, layer, output, false);
    return output;
  }

  /** Adds a linear layer's result to the residual stream. */
  addLinear(hidden: Activations, input: Activations, layer: Linear): void {
    this.#multiply(input, layer, hidden, true);
  }

  gelu(input: Activations): Activations {
    return this.#activate(input, false);
  }

  /** The input's first half is the gate. */
  swiglu(input: Activations): Activations {
    return this.#activate(input, true);
  }

  attention(qkv: Activations, layer: number, { queryNorm, keyNorm }: HeadNorms = {}): Activations {
    const { shape, batch, cache, staging } = this.#context;
    const { heads, kvHeads, headSize } = shape;
    assert(qkv.stride >= (heads + 2 * kvHeads) * headSize, "Attention's input is too narrow.");
    assert(layer < cache.layers, "The KV cache has no such layer.");
    const output = this.#matmulInput("attention", heads * headSize);
    this.#add("attention", {
      qkv,
      heads,
      queryNorm: this.#vector(queryNorm, headSize),
      keyNorm: this.#vector(keyNorm, headSize),
      epsilon: shape.normEpsilon,
      rotations: batch.rotations?.address ?? null,
      layer,
      cache,
      staging,
      pageTable: batch.pageTable.address,
      parents: batch.parents.address,
      depths: batch.depths.address,
      slots: batch.slots.address,
      tileCount: batch.tileCount.address,
      tiles: batch.tiles.address,
      runs: batch.runs.address,
      output,
    });
    return output;
  }

  #embed(
    table: PackedMatrix,
    idLimit: number,
    ids: Pointer,
    output: Activations,
    accumulate: boolean,
  ): void {
    assert(table.outputs >= idLimit && table.inputs === output.stride, "A table does not fit.");
    this.#add("embedding", { table: this.#matrix(table), ids, output, accumulate });
  }

  #multiply(input: Activations, layer: Linear, output: Activations, accumulate: boolean): void {
    const { format, inputs, outputs } = layer.weights;
    assert(input.stride === inputs && output.stride === outputs, "A matrix does not fit.");
    assert(input.rows === output.rows && input !== output, "A product's rows do not match.");
    assert(input.codes || !format.startsWith("Q"), "Quantised weights need quantised input.");
    const [weights, bias] = [this.#matrix(layer.weights), this.#vector(layer.bias, outputs)];
    this.#add("matmul", { input, weights, bias, output, accumulate });
  }

  #activate(input: Activations, gated: boolean): Activations {
    const width = gated ? input.stride / 2 : input.stride;
    assert(width % BLOCK === 0, "A gate is not a whole number of blocks.");
    const output = this.#matmulInput("activation", width);
    this.#add("activation", { input, gated, output });
    return output;
  }

  #matrix({ offset, format, outputs, inputs }: PackedMatrix): Weights {
    const panels = this.#context.weights + BigInt(offset);
    return { panels, format: FORMATS[format], outputs, inputs };
  }

  #vector(vector: PackedVector | undefined, length: number): Pointer | null {
    if (!vector) return null;
    assert(vector.length >= length, "A vector is too short.");
    return this.#context.weights + BigInt(vector.offset);
  }

  #matmulInput(name: string, width: number): Activations {
    return this.#buffer(name, width, this.#context.isQuantized);
  }

  #buffer(name: string, width: number, hasCodes = false): Activations {
    const key = `${name} ${width}`;
    if (!this.#buffers.has(key)) {
      const { arena } = this.#context;
      const { count, capacity } = this.#rows;
      const stride = roundUp(width, BLOCK);
      const values = arena.allocate(4 * capacity * stride);
      const codes = hasCodes ? arena.allocate(2 * capacity * stride) : null;
      const scales = hasCodes ? arena.allocate(4 * capacity) : null;
      this.#buffers.set(key, { rows: count, values, codes, scales, width, stride });
    }
    return this.#buffers.get(key)!;
  }

  #add<Name extends OperationName>(name: Name, fields: OperationFields<Name>): void {
    if (!this.#context.kernels.add[name](this.#program, fields))
      throw new Error("The engine has no memory for its list of operations.");
  }
}
