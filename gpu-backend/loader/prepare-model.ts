/** From the command's flags to a model that is ready to open, and from that to its engine. */
import { existsSync } from "node:fs";
import type { ModelTokenizer, TextOverrides } from "../../core/text/prompt.ts";
import type { Sizing } from "../engines/engine.ts";
import type { OnProgress } from "../model-files/hub.ts";
import { readText } from "../model-files/json-file.ts";
import type { PreparedDrafter } from "../modes/draft-model/prepare-drafter.ts";
import type { OpenedStages } from "../modes/staged/open-staged.ts";
import type { Staging } from "../modes/staged/prepare-staged.ts";
import { chooseEngine, type ModelSource } from "./choose-engine.ts";
import { loadProvider, type PreparedEngine } from "./engine-registry.ts";

/** Plain data, from which any thread can open the engine or the tokenizer. */
export type PreparedModel = PreparedEngine & {
  /** For the operator: why a slower engine was chosen. */
  notice?: string;
  overrides: TextOverrides;
  drafter?: PreparedDrafter;
  staging?: Staging;
};

const draftModels = () => import("../modes/draft-model/prepare-drafter.ts");
const stagedModes = () => import("../modes/staged/provider.ts");

/** Downloads, installs and converts whatever the model and its engine lack. */
export async function prepareModel(
  source: ModelSource,
  onProgress: OnProgress,
): Promise<PreparedModel> {
  const { draftModel, staged } = source;
  const overrides = readOverrides(source);
  const model = applyRevision(source);
  const choice = await chooseEngine(source);
  const drafter =
    draftModel === undefined
      ? undefined
      : await (await draftModels()).prepareDrafter(draftModel, onProgress);
  const provider = staged
    ? (await stagedModes()).stagedProvider(staged, drafter)
    : await loadProvider(choice.engine);
  return {
    ...(await provider.prepare({ ...source, model }, onProgress)),
    ...choice,
    drafter,
    overrides,
  } as PreparedModel;
}

export function readOverrides({ chatTemplate: path, toolFormat }: ModelSource): TextOverrides {
  // Jinja reads every line ending as a line feed.
  const chatTemplate = path === undefined ? undefined : readText(path).replace(/\r\n?/g, "\n");
  if (chatTemplate?.trim() === "")
    throw new Error(`${path} is empty, and --chat-template needs a Jinja template.`);
  return { chatTemplate, toolFormat };
}

/** `--revision REV` is another way to write `--model NAME@REV`. */
export function applyRevision({ model, revision }: ModelSource): string {
  if (revision === undefined) return model;
  if (existsSync(model))
    throw new Error(`--revision is for a model on the hub, and ${model} is a local path.`);
  if (model.includes("@"))
    throw new Error(`${model} names a revision already. Leave out --revision.`);
  return `${model}@${revision}`;
}

export async function openEngine(model: PreparedModel, options: Sizing): Promise<OpenedStages> {
  const sizing = pickSizing(options);
  if (model.engine !== "onnx" || !model.staging)
    return (await loadProvider(model.engine)).open(model, sizing);
  const { staging, drafter } = model;
  return (await stagedModes())
    .stagedProvider(staging.mode, drafter)
    .open({ ...model, staging }, sizing);
}

/** Callers pass all their flags, and one such as `quant` must not override what was prepared. */
export function pickSizing({ threads, maxRunning, kvCacheMb, contextSize }: Sizing): Sizing {
  return { threads, maxRunning, kvCacheMb, contextSize };
}

export async function openTokenizer(model: PreparedModel): Promise<ModelTokenizer> {
  return (await loadProvider(model.engine)).openTokenizer(model);
}
