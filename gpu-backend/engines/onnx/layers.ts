/** The parts of a graph that hold weights, at the chosen precision. */
import { type Matrix, readPieces } from "../../model-files/matrix.ts";
import { BLOCK_SIZE, blocksPerRow, type Quant, quantize } from "../../model-files/quantize.ts";
import type { Extent, Weights } from "../../model-files/weights-file.ts";
import type { Graph, Value } from "./graph.ts";

/** A matrix in the weights file: [outputs, inputs], as floats or as codes with scales. */
export type Stored = { rows: number; columns: number; data: Extent } & (
  | { bits: 32 }
  | { bits: 4 | 8; scales: Extent }
);

export class Layers {
  protected readonly graph: Graph;
  protected readonly file: Weights;
  readonly #quant: Quant;

  constructor(graph: Graph, file: Weights, quant: Quant) {
    this.graph = graph;
    this.file = file;
    this.#quant = quant;
  }

  /** Stores the concatenation of these vectors as one constant. */
  vector(...parts: Matrix[]): Value {
    const extent = this.file.append(readPieces(parts));
    return this.graph.constant("float32", [extent.length / 4], extent);
  }

  /** Stores the weights of a layer. Several are stacked, to be applied in one product. */
  weights(...parts: Matrix[]): Stored {
    return this.#store(parts, ({ f32: 32, q8: 8, q4: 4 } as const)[this.#quant]);
  }

  /** Stores an embedding or an output head. At 4 bits these lose too much, so they keep 8. */
  table(matrix: Matrix): Stored {
    return this.#store([matrix], this.#quant === "f32" ? 32 : 8);
  }

  linear(x: Value, weights: Stored, bias?: Value): Value {
    const { rows, columns, bits } = weights;
    const constants = this.#constants(weights);
    if (bits === 32) {
      return this.graph.op("Gemm", [x, ...constants, ...(bias ? [bias] : [])], { transB: 1 });
    }
    const inputs = [x, ...constants, ...(bias ? ["", "", bias] : [])];
    const attributes = { K: columns, N: rows, bits, block_size: BLOCK_SIZE, accuracy_level: 4 };
    return this.graph.op("com.microsoft.MatMulNBits", inputs, attributes);
  }

  /**
   * A linear layer that keeps more of its input's precision, for twice the work. The quantised
   * kernel rounds each input block to 8 bits, so the rounding error is multiplied too, as extra
   * rows.
   */
  preciseLinear(x: Value, weights: Stored): Value {
    if (weights.bits === 32 || weights.columns % BLOCK_SIZE !== 0) return this.linear(x, weights);
    const g = this.graph;
    const blocks = g.reshape(x, -1, BLOCK_SIZE);
    const peak = g.op("ReduceMax", [g.op("Abs", [blocks]), g.ints(1)]);
    const unit = g.op("Div", [g.op("Max", [peak, g.floats(1e-20)]), g.floats(127)]);
    const rounded = g.op("Mul", [g.op("Round", [g.op("Div", [blocks, unit])]), unit]);
    const both = g.op("Concat", [rounded, g.op("Sub", [blocks, rounded])], { axis: 0 });
    const products = this.linear(g.reshape(both, -1, weights.columns), weights);
    const halves = g.reshape(products, 2, -1, weights.rows);
    const half = (index: number): Value => g.op("Gather", [halves, g.ints(index)]);
    return g.reshape(g.op("Add", [half(0), half(1)]), -1, weights.rows);
  }

  lookUp(table: Stored, ids: Value): Value {
    const g = this.graph;
    const [rows, scales] = this.#constants(table).map((constant) =>
      g.op("Gather", [constant, ids]),
    );
    if (!scales) return rows!;
    const centred = g.op("Sub", [g.toFloat(rows!), g.floats(128)]);
    const padded = g.reshape(g.op("Mul", [centred, g.reshape(scales, 0, 0, 1)]), 0, -1);
    return g.op("Slice", [padded, g.ints(0), g.ints(table.columns), g.ints(1)]);
  }

  /**
   * Declares new constants over the stored bytes for each use. With tied embeddings, the head can
   * then be repacked and unmapped, while only the embedding rows that are looked up become
   * resident.
   */
  #constants(stored: Stored): Value[] {
    const { rows, columns, data } = stored;
    if (stored.bits === 32) return [this.graph.constant("float32", [rows, columns], data)];
    const blocks = blocksPerRow(columns);
    return [
      this.graph.constant("uint8", [rows, blocks, (BLOCK_SIZE * stored.bits) / 8], data),
      this.graph.constant("float32", [rows, blocks], stored.scales),
    ];
  }

  #store(parts: Matrix[], bits: Stored["bits"]): Stored {
    const rows = parts.reduce((sum, part) => sum + part.rows, 0);
    const { columns } = parts[0]!;
    if (bits === 32) return { rows, columns, bits, data: this.file.append(readPieces(parts)) };

    const scales: Float32Array[] = [];
    const codes = readPieces(parts).map((piece) => {
      const quantized = quantize(piece, columns, bits);
      scales.push(quantized.scales);
      return quantized.codes;
    });
    const data = this.file.append(codes);
    return { rows, columns, bits, data, scales: this.file.append(scales) };
  }
}
