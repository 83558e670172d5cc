/** The large matrix products of fitting, on ONNX Runtime. Matrices are row-major. */
import type * as Ort from "onnxruntime-common";
import { Graph } from "../../engines/onnx/graph.ts";
import { encodeModel } from "../../engines/onnx/protobuf.ts";
import { loadRuntime } from "../../engines/onnx/runtime.ts";
import { openSession } from "../../engines/onnx/stage.ts";

type Product = (a: Float32Array, b: Float32Array) => Promise<Float32Array>;

/** Both operands have `width` columns. */
export interface Products extends AsyncDisposable {
  /** aᵀ b */
  ofColumns: Product;
  /** a bᵀ */
  ofRows: Product;
}

export async function openProducts(width: number, threads: number): Promise<Products> {
  const { Tensor } = loadRuntime();
  const sessions: Ort.InferenceSession[] = [];
  const open = async (transposed: "transA" | "transB"): Promise<Product> => {
    const graph = new Graph("g");
    const inputs = ["a", "b"].map((name) => graph.input(name, "float32", [`${name}_rows`, width]));
    graph.output("c", "float32", ["m", "n"], graph.op("Gemm", inputs, { [transposed]: 1 }));
    const session = await openSession(encodeModel(graph.proto), threads);
    sessions.push(session);
    const matrix = (values: Float32Array): Ort.Tensor =>
      new Tensor(values, [values.length / width, width]);
    return async (a, b) =>
      (await session.run({ a: matrix(a), b: matrix(b) })).c!.data as Float32Array;
  };
  return {
    ofColumns: await open("transA"),
    ofRows: await open("transB"),
    async [Symbol.asyncDispose]() {
      for (const session of sessions) await session.release();
    },
  };
}
