/** Opens a model that is cut into stages, with the verifier that its mode calls for. */
import { STAGED_EXTENSION } from "../../../core/modes/staged/staged-step.ts";
import type { Verifier } from "../../../core/scheduler/model.ts";
import { Sampler } from "../../../wasm/sampler.ts";
import { loadKernel } from "../../built.ts";
import type { OpenedEngine } from "../../engines/engine.ts";
import { OnnxEngine, type OnnxOptions } from "../../engines/onnx/onnx-engine.ts";
import { Stage } from "../../engines/onnx/stage.ts";
import { EarlyExitVerifier } from "./early-exit.ts";
import { ExitLogits } from "./exit-logits.ts";
import { HierarchicalVerifier, ROUNDS } from "./hierarchical.ts";
import { Middle } from "./middle.ts";
import type { Staging } from "./prepare-staged.ts";

export interface OpenedStages extends OpenedEngine {
  verifier?: Verifier;
  middle?: Middle;
}

export async function openStaged(
  options: OnnxOptions,
  { mode, tokens }: Staging,
): Promise<OpenedStages> {
  const { architecture, maxRunning } = options;
  const draftRows = mode === "hierarchical" ? ROUNDS.pending + ROUNDS.drafted + 1 : 0;
  const engine = await OnnxEngine.load(options, maxRunning * draftRows);
  const { limits } = engine;
  const opened = { engine, device: "CPU", notices: [] };
  if (mode === "split") {
    // Devices have caches of their own, which the scheduler's KV budget does not count.
    const stage = new Stage(engine.stages[1]!.session, architecture, limits.kvTokens);
    return { ...opened, middle: new Middle(stage, architecture.width) };
  }
  const sampler = new Sampler(loadKernel("sampler"), limits.vocabSize);
  const exitLogits = new ExitLogits(tokens, limits.vocabSize);
  limits.cacheLimits = { ...limits.cacheLimits, stepExtension: STAGED_EXTENSION };
  if (mode === "early-exit")
    return { ...opened, verifier: new EarlyExitVerifier(engine, sampler, exitLogits) };
  limits.cacheLimits = { ...limits.cacheLimits, draftsItself: true };
  return { ...opened, verifier: new HierarchicalVerifier(engine, sampler, exitLogits) };
}
