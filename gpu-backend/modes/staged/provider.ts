/** The staged modes as an engine: `onnx`, with the model's graph cut into stages. */
import type { PreparedOnnx } from "../../engines/onnx/provider.ts";
import { installRuntime } from "../../engines/onnx/runtime.ts";
import { type EngineProvider, openCheckpointTokenizer } from "../../engines/provider.ts";
import { findCheckpoint } from "../../model-files/checkpoint.ts";
import type { PreparedDrafter } from "../draft-model/prepare-drafter.ts";
import type { StagedMode } from "./modes.ts";
import { openStaged } from "./open-staged.ts";
import { prepareStaged, type Staging } from "./prepare-staged.ts";

/** `drafter` is the fitted folder, which says where the model's exits are. */
export function stagedProvider(
  mode: StagedMode,
  drafter: PreparedDrafter | undefined,
): EngineProvider<PreparedOnnx & { staging: Staging }> {
  return {
    async prepare({ model, quant }, onProgress) {
      const checkpoint = await findCheckpoint(model, onProgress);
      const { id, folder, architecture } = checkpoint;
      installRuntime();
      const stages = await prepareStaged({ mode, checkpoint, quant }, drafter, onProgress);
      return { ...stages, id, folder, architecture };
    },
    open: (prepared, sizing) => openStaged({ ...prepared, ...sizing }, prepared.staging),
    openTokenizer: openCheckpointTokenizer,
  };
}
