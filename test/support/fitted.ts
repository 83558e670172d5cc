/** A tiny model that is deep enough for exits, with the folder that `outrider fit` makes of it. */
import { join } from "node:path";
import { fit } from "../../gpu-backend/modes/fit/fit.ts";
import { scratch } from "./scratch.ts";
import { writePredictable } from "./tiny-checkpoint.ts";

process.env.OUTRIDER_CACHE ??= scratch();

export const WORKER_URL = new URL("../../sdk/dist/device-worker.js", import.meta.url);
export const deepModel = writePredictable(scratch(), { name: "deep", layers: 4, context: 1024 });
export const FIT = {
  quant: "f32",
  threads: 1,
  layers: 1,
  vocabulary: 200,
  tokens: 3000,
  prompts: [],
};

export async function fitted(options = {}) {
  const out = join(scratch(), "fitted");
  const exits = await fit({ ...FIT, model: deepModel, out, ...options }, () => {});
  return { model: deepModel, draftModel: out, exits };
}
