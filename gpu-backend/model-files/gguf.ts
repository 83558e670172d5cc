/** Turns `--model` into local GGUF files, from a path or from `owner/repo:quant` on the hub. */
import { closeSync, existsSync, openSync, readSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { chooseGguf, EXTENSION, listParts, modelStem } from "./gguf-names.ts";
import { fetchFromHub, type OnProgress, splitRevision } from "./hub.ts";

export interface GgufFiles {
  /** The model's name in the API: what was asked of the hub, or the file's name. */
  id: string;
  /** One file, or all the parts of a split model, in order. */
  paths: string[];
}

const HUB_FILE = /^(\w[\w.-]*\/\w[\w.-]*):(\w[\w.+/-]*)$/;

/** Whether `--model` refers to a GGUF model, as opposed to a checkpoint. */
export function namesGguf(model: string): boolean {
  if (existsSync(model)) return !statSync(model).isDirectory();
  return HUB_FILE.test(splitRevision(model).name) || EXTENSION.test(model);
}

export async function findGguf(model: string, onProgress: OnProgress): Promise<GgufFiles> {
  if (existsSync(model)) return onDisk(resolve(model));
  const { name, revision } = splitRevision(model);
  const [, id, quant] = HUB_FILE.exec(name) ?? [];
  if (!id) throw new Error(`${model} does not exist.`);
  return fetchFromHub({ id, revision }, onProgress, async (snapshot) => {
    const paths: string[] = [];
    for (const part of listParts(chooseGguf(id, await snapshot.list(), quant!))) {
      const path = await snapshot.fetch(part);
      if (!path) throw new Error(`${id} has no ${part}.`);
      paths.push(path);
    }
    return { id: name, paths: onDisk(paths[0]!).paths };
  });
}

function onDisk(path: string): GgufFiles {
  const paths = listParts(path);
  for (const part of paths) {
    if (!existsSync(part))
      throw new Error(`${part} is missing: the model has ${paths.length} parts.`);
    if (readMagic(part) === "GGUF") continue;
    throw new Error(`${part} is not a GGUF file. For a checkpoint, pass its folder.`);
  }
  return { id: modelStem(path), paths };
}

function readMagic(path: string): string {
  const [descriptor, magic] = [openSync(path, "r"), Buffer.alloc(4)];
  try {
    readSync(descriptor, magic);
    return magic.toString("latin1");
  } finally {
    closeSync(descriptor);
  }
}
