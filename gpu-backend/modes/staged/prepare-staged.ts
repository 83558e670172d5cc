/** From `--staged` and a fitted folder to the graphs of the stages. */
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import type { Compiled } from "../../model-files/compile.ts";
import type { OnProgress } from "../../model-files/hub.ts";
import type { Quant } from "../../model-files/quantize.ts";
import type { PreparedDrafter } from "../draft-model/prepare-drafter.ts";
import { chooseCuts, type StagedMode } from "./modes.ts";
import { stageFile } from "./stage-graphs.ts";
import { compileOnce } from "./staged-recipes.ts";

export interface Staging {
  mode: StagedMode;
  /** The token in each place of an exit's logits. */
  tokens: number[];
  /** In split mode, what devices download. */
  ends: Compiled | undefined;
}

export async function prepareStaged(
  { mode, checkpoint, quant }: { mode: StagedMode; checkpoint: Checkpoint; quant: Quant },
  drafter: PreparedDrafter | undefined,
  onProgress: OnProgress,
): Promise<Compiled & { graphPaths: string[]; staging: Staging }> {
  const { id, architecture } = checkpoint;
  if (!drafter?.fit)
    throw new Error("--staged needs --draft-model, with a folder that `outrider fit` made.");
  // A fitted folder stores no output head, so it cannot show whether the model's is tied.
  const { tiedEmbeddings } = architecture;
  if (!isDeepStrictEqual({ ...drafter.checkpoint.architecture, tiedEmbeddings }, architecture))
    throw new Error(
      `--staged needs adapters for ${id}, and ${drafter.info.id} was fitted to another model.`,
    );

  const fitted = { fit: drafter.fit, weightFiles: drafter.checkpoint.weightFiles };
  const cuts = chooseCuts(mode, fitted.fit.exits, architecture.layers);
  const stages = await compileOnce(["stagedModel", checkpoint, quant, cuts, fitted], onProgress);
  const ends =
    mode === "split"
      ? await compileOnce(["deviceEnds", checkpoint, fitted], onProgress)
      : undefined;
  return {
    ...stages,
    graphPaths: [0, ...cuts].map((_, index) => join(stages.folder, stageFile(index))),
    staging: { mode, tokens: fitted.fit.tokens, ends },
  };
}
