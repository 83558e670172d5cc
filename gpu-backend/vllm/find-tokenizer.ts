/** Finds a model's tokenizer and chat template, without its weights, which only vLLM reads. */
import { existsSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { HUB_ID } from "../model-files/checkpoint.ts";
import { fetchFromHub, type OnProgress, splitRevision } from "../model-files/hub.ts";

const OPTIONAL_FILES = [
  "config.json",
  "generation_config.json",
  "tokenizer_config.json",
  "chat_template.jinja",
];

/** The id is the model's name in the API: its hub id, or its folder's name. */
export async function findTokenizer(
  model: string,
  onProgress: OnProgress,
): Promise<{ id: string; folder: string }> {
  const missing = new Error(`${model} has no tokenizer.json, which --engine vllm needs.`);
  if (existsSync(model)) {
    const folder = resolve(model);
    if (!existsSync(join(folder, "tokenizer.json"))) throw missing;
    return { id: basename(folder), folder };
  }
  const { name: id, revision } = splitRevision(model);
  if (!HUB_ID.test(id)) throw new Error(`${model} is neither a folder nor a hub id (owner/name).`);
  return fetchFromHub({ id, revision }, onProgress, async (snapshot) => {
    const path = await snapshot.fetch("tokenizer.json");
    if (!path) throw missing;
    for (const name of OPTIONAL_FILES) await snapshot.fetch(name);
    return { id, folder: dirname(path) };
  });
}
