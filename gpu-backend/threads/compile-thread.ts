/** Builds a graph in a thread that then ends, so that the memory which building takes is returned. */
import type { Checkpoint } from "../model/checkpoint.ts";
import { compile } from "../onnx/compile.ts";
import type { Quant } from "../onnx/layers.ts";
import { serve } from "./rpc.ts";

const methods = await serve(() => ({
  compile: (checkpoint: Checkpoint, quant: Quant) => void compile(checkpoint, quant),
}));

export type CompileThread = typeof methods;
