/** Turns `--model` into a local folder that holds a checkpoint of a supported architecture. */
import { existsSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { z } from "zod";
import { type Architecture, readArchitecture } from "./architecture.ts";
import { fetchFromHub, type OnProgress, splitRevision } from "./hub.ts";
import { readJson } from "./json-file.ts";
import { isHeadTied } from "./tied-head.ts";

export interface Checkpoint {
  /** The model's name in the API: its hub id, or its folder's name. */
  id: string;
  folder: string;
  architecture: Architecture;
  weightFiles: string[];
}

type FindFile = (name: string) => Promise<string | undefined>;

export const HUB_ID = /^\w[\w.-]*(\/\w[\w.-]*)?$/;
const OPTIONAL_FILES = ["tokenizer_config.json", "generation_config.json", "chat_template.jinja"];
const shardIndex = z.object({
  weight_map: z.record(z.string(), z.string().regex(/^\w[\w.-]*$/, "expected a plain file name")),
});

export async function findCheckpoint(model: string, onProgress: OnProgress): Promise<Checkpoint> {
  if (existsSync(model)) {
    const folder = resolve(model);
    const inFolder: FindFile = async (name) => [join(folder, name)].find(existsSync);
    return { id: basename(folder), ...(await gather(model, inFolder)) };
  }
  const { name: id, revision } = splitRevision(model);
  if (!HUB_ID.test(id)) throw new Error(`${model} is neither a folder nor a hub id (owner/name).`);
  const files = await fetchFromHub({ id, revision }, onProgress, (snapshot) =>
    gather(model, (name) => snapshot.fetch(name)),
  );
  return { id, ...files };
}

/**
 * Fetches a checkpoint's files. The architecture is checked before the weights are downloaded, so
 * that an unsupported model fails quickly.
 */
async function gather(model: string, find: FindFile): Promise<Omit<Checkpoint, "id">> {
  const need = async (name: string, hint = ""): Promise<string> => {
    const path = await find(name);
    if (!path) throw new Error(`${model} has no ${name}.${hint}`);
    return path;
  };
  const config = await need(
    "config.json",
    " Check its id or path. For GGUF, name the file, or owner/repo:quant.",
  );
  const architecture = readArchitecture(config);
  await need("tokenizer.json");
  for (const name of OPTIONAL_FILES) await find(name);

  const index = await find("model.safetensors.index.json");
  const shards = index
    ? new Set(Object.values(readJson(index, shardIndex).weight_map))
    : ["model.safetensors"];
  const weightFiles: string[] = [];
  for (const shard of shards) weightFiles.push(await need(shard, " Only safetensors are read."));
  const tiedEmbeddings = isHeadTied(architecture, weightFiles);
  return {
    folder: dirname(config),
    architecture: { ...architecture, tiedEmbeddings },
    weightFiles,
  };
}
