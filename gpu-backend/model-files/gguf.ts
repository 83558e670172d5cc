/** Turns `--model` into local GGUF files, from a path or from `owner/repo:quant` on the hub. */
import { closeSync, existsSync, openSync, readSync, statSync } from "node:fs";
import { basename, resolve } from "node:path";
import { HubRepository, type OnProgress } from "./hub.ts";

export interface GgufFiles {
  /** The model's name in the API: what was asked of the hub, or the file's name. */
  id: string;
  /** One file, or all the parts of a split model, in order. */
  paths: string[];
}

const HUB_FILE = /^(\w[\w.-]*\/\w[\w.-]*):(\w[\w.-]*)$/;
const PART = /-\d{5}-of-(\d{5})(?=\.gguf$)/;
const EXTENSION = /\.gguf$/i;
/** Repositories keep these beside the model: image projectors, importance data and draft heads. */
const COMPANION = /mmproj|imatrix|^(mtp|eagle3|dflash)-/i;

/** Whether `--model` refers to a GGUF model, as opposed to a checkpoint. */
export function namesGguf(model: string): boolean {
  if (existsSync(model)) return !statSync(model).isDirectory();
  return HUB_FILE.test(model) || EXTENSION.test(model);
}

export async function findGguf(model: string, onProgress: OnProgress): Promise<GgufFiles> {
  if (existsSync(model)) return onDisk(resolve(model));
  const [, repository, quant] = HUB_FILE.exec(model) ?? [];
  if (!repository) throw new Error(`${model} does not exist.`);
  return { id: model, paths: await download(repository, quant!, onProgress) };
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

async function download(id: string, quant: string, onProgress: OnProgress): Promise<string[]> {
  const repository = new HubRepository(id, onProgress);
  const files = (await repository.list()).filter(
    (name) => EXTENSION.test(name) && !COMPANION.test(basename(name)),
  );
  const models = [...new Set(files.map((name) => listParts(name)[0]!))];
  const ending = new RegExp(`(^|[-.])${RegExp.escape(quant.replace(EXTENSION, ""))}$`, "i");
  // If Q4_K_M matches both Model-Q4_K_M and Model-UD-Q4_K_M, the first is chosen.
  const [best, rival] = models
    .filter((name) => ending.test(modelStem(name)))
    .sort((a, b) => modelStem(a).length - modelStem(b).length);
  if (!best || (rival && modelStem(rival).length === modelStem(best).length)) {
    const available = models.length
      ? `It has: ${models.map(modelStem).join(", ")}.`
      : "It has no GGUF.";
    throw new Error(`${id} has ${best ? "more than one" : "no"} ${quant} file. ${available}`);
  }
  const paths: string[] = [];
  for (const name of listParts(best)) {
    const path = await repository.fetch(name);
    if (!path) throw new Error(`${id} has no ${name}.`);
    paths.push(path);
  }
  return onDisk(paths[0]!).paths;
}

/** Returns the paths of all parts of a split model, given the path of any one. */
function listParts(path: string): string[] {
  const count = PART.exec(path)?.[1];
  if (!Number(count)) return [path];
  return Array.from({ length: Number(count) }, (_, i) =>
    path.replace(PART, `-${String(i + 1).padStart(5, "0")}-of-${count}`),
  );
}

function modelStem(path: string): string {
  return basename(path).replace(PART, "").replace(EXTENSION, "");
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
