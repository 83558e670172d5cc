/** Runs the engine and the sampler. A pass blocks this thread, and leaves the link's thread free. */
import type { StepPart } from "../../core/backend/model.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { loadKernel } from "../built.ts";
import { OnnxEngine, type OnnxOptions } from "../onnx/onnx-engine.ts";
import { TreeVerifier } from "../verifier.ts";
import { serve } from "./rpc.ts";

const methods = await serve(async (options: OnnxOptions) => {
  const engine = await OnnxEngine.load(options);
  const verifier = new TreeVerifier(
    engine,
    new Sampler(loadKernel("sampler"), engine.limits.vocabSize),
  );
  return {
    limits: () => engine.limits,
    step: (parts: StepPart[]) => verifier.step(parts),
    fork: (source: number, target: number, length: number) => verifier.fork(source, target, length),
    release: (cache: number) => verifier.release(cache),
  };
});

export type EngineThread = typeof methods;
