/** Resolves `--draft-model`, and builds the files that the edge and devices draft with. */

import { edgeModelBytes } from "../../../core/modes/draft-model/drafter-files.ts";
import type { ModelInfo } from "../../../core/protocol/frames.ts";
import type { Vocabulary } from "../../../core/scheduler/model.ts";
import { toVocabulary } from "../../../core/text/vocabulary.ts";
import { type Checkpoint, findCheckpoint } from "../../model-files/checkpoint.ts";
import { namesGguf } from "../../model-files/gguf.ts";
import type { OnProgress } from "../../model-files/hub.ts";
import { readTokenizer } from "../../tokenizer/tokenizer-files.ts";
import { buildManifest } from "./drafter-graphs.ts";
import { compileOnce } from "./drafter-recipes.ts";
import { type Fit, readFit } from "./fitted.ts";

export interface PreparedDrafter {
  checkpoint: Checkpoint;
  fit: Fit | undefined;
  folder: string;
  info: NonNullable<ModelInfo["drafter"]>;
}

export async function prepareDrafter(
  name: string,
  onProgress: OnProgress,
): Promise<PreparedDrafter> {
  if (namesGguf(name))
    throw new Error("--draft-model takes a checkpoint or a fitted folder, and not a GGUF file.");
  const checkpoint = await findCheckpoint(name, onProgress);
  const fit = readFit(checkpoint);
  const { folder, digest, weightBytes } = await compileOnce(
    ["draftModel", checkpoint, fit],
    onProgress,
  );
  const edgeBytes = edgeModelBytes(buildManifest(checkpoint.architecture, fit), weightBytes);
  const info = { id: checkpoint.id, digest, downloadBytes: weightBytes, edgeBytes };
  return { checkpoint, fit, folder, info };
}

/**
 * Throws unless the draft model's vocabulary is the target's. They may differ in padding, and in
 * special tokens that only one of them has.
 */
export function checkVocabulary(
  { id, folder, architecture }: Checkpoint,
  target: Vocabulary,
): void {
  const own = toVocabulary(readTokenizer(folder).vocabulary(architecture.vocabSize));
  const decode = (one: Vocabulary, token: number): string =>
    token < one.size && !one.isSpecial(token)
      ? Buffer.from(one.bytesOf(token)).toString("latin1")
      : "";
  for (let token = 0; token < Math.max(own.size, target.size); token++) {
    const [ours, theirs] = [decode(own, token), decode(target, token)];
    if (ours === theirs || own.isSpecial(token) || target.isSpecial(token)) continue;
    const show = (text: string): string =>
      text ? JSON.stringify(Buffer.from(text, "latin1").toString()) : "missing";
    throw new Error(
      `${id} cannot draft for this model, because their vocabularies differ: ` +
        `token ${token} is ${show(ours)} in the drafter, and ${show(theirs)} in the target.`,
    );
  }
}
