/**
 * A draft model's weights, quantised to 8 bits with one scale for each output channel, because
 * onnxruntime-web has no fast kernel for block quantisation. The edge multiplies in integers, which
 * keeps memory small. A device dequantises to floats as it loads, which is faster and suits WebGPU.
 * Both read the same file.
 */

import type { Graph, Value } from "../../engines/onnx/graph.ts";
import { Layers, type Stored } from "../../engines/onnx/layers.ts";
import type { Matrix } from "../../model-files/matrix.ts";
import { readPieces } from "../../model-files/matrix.ts";
import type { Weights } from "../../model-files/weights-file.ts";

export type Place = "edge" | "device";

const ZERO = 128;

export class ByteLayers extends Layers {
  readonly #place: Place;

  constructor(graph: Graph, file: Weights, place: Place) {
    super(graph, file, "q8");
    this.#place = place;
  }

  /**
   * Stores weights as [inputs, outputs]. Quantisation is lazy, so it is skipped when the second
   * graph reuses the first one's weights.
   */
  override weights(...parts: Matrix[]): Stored {
    const { columns } = parts[0]!;
    const scales = new Float32Array(parts.reduce((rows, part) => rows + part.rows, 0));
    const data = this.file.append(
      (function* () {
        yield toBytes(parts, scales);
      })(),
    );
    return { rows: scales.length, columns, bits: 8, data, scales: this.file.append([scales]) };
  }

  override table(matrix: Matrix): Stored {
    return this.weights(matrix);
  }

  override linear(x: Value, weights: Stored, bias?: Value): Value {
    const g = this.graph;
    const zeros = g.constant("uint8", [weights.rows], new Uint8Array(weights.rows).fill(ZERO));
    const quantized = [...this.#constants(weights), zeros];
    if (this.#place === "edge")
      return g.op("com.microsoft.DynamicQuantizeMatMul", [x, ...quantized, bias ?? ""]);
    const product = g.op("MatMul", [x, g.op("DequantizeLinear", quantized, { axis: 1 })]);
    return bias ? g.op("Add", [product, bias]) : product;
  }

  override preciseLinear(x: Value, weights: Stored): Value {
    return this.linear(x, weights);
  }

  override lookUp(table: Stored, ids: Value): Value {
    const g = this.graph;
    const [codes, scales] = this.#constants(table);
    const centred = g.op("Sub", [
      g.toFloat(g.op("Gather", [codes, ids], { axis: 1 })),
      g.floats(ZERO),
    ]);
    return g.op("Transpose", [g.op("Mul", [centred, g.op("Gather", [scales, ids])])]);
  }

  #constants(stored: Stored): [codes: Value, scales: Value] {
    const { rows, columns, data, scales } = stored as Stored & { bits: 8 };
    return [
      this.graph.constant("uint8", [columns, rows], data),
      this.graph.constant("float32", [rows], scales),
    ];
  }
}

function toBytes(parts: Matrix[], scales: Float32Array): Uint8Array {
  const { columns } = parts[0]!;
  const codes = new Uint8Array(columns * scales.length);
  let row = 0;
  for (const piece of readPieces(parts)) {
    for (let start = 0; start < piece.length; start += columns, row++) {
      let peak = 0;
      for (let i = 0; i < columns; i++) peak = Math.max(peak, Math.abs(piece[start + i]!));
      const scale = peak / (ZERO - 1) || 1;
      scales[row] = scale;
      for (let i = 0; i < columns; i++)
        codes[i * scales.length + row] = ZERO + 0.5 + piece[start + i]! / scale;
    }
  }
  return codes;
}
