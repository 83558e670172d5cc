/** The names of GGUF files: the parts of a split model, and which file a quant's name selects. */
import { basename } from "node:path";

export const EXTENSION = /\.gguf$/i;
const PART = /-\d{5}-of-(\d{5})(?=\.gguf$)/;
/** Image projectors, and importance data (unlike a model made with it, that names no quant). */
const COMPANION = /mmproj|^(?!.*q\d).*imatrix/i;
const DRAFT_HEAD = /(^|[-_./])(mtp|eagle\d*|dflash|dspark|draft)[-_./]/i;
const QUANT = /^([it]?q|b?f|mxfp|nvfp)\d/i;

/** Returns the paths of all parts of a split model, given the path of any one. */
export function listParts(path: string): string[] {
  const count = PART.exec(path)?.[1];
  if (!Number(count)) return [path];
  return Array.from({ length: Number(count) }, (_, i) =>
    path.replace(PART, `-${String(i + 1).padStart(5, "0")}-of-${count}`),
  );
}

/** A file's name without its folder, part number and extension. */
export function modelStem(path: string): string {
  return basename(path).replace(PART, "").replace(EXTENSION, "");
}

/**
 * Returns the file, or the first of the parts, that `wanted` selects from a repository's files.
 * It is a file's path or name, or a quant such as Q4_K_M, in any case.
 */
export function chooseGguf(id: string, files: string[], wanted: string): string {
  const all = files.filter((name) => EXTENSION.test(name));
  const tag = RegExp.escape(wanted.replace(EXTENSION, ""));
  const models = selectModels(all);
  // In `model_q4_k_m`, an underscore comes before the quant, but `k_m` is not a quant.
  const start = QUANT.test(wanted) ? "(^|[-._])" : "(^|[-.])";
  const matching = (names: string[], pattern: string, part = modelStem): string[] =>
    names.filter((name) => new RegExp(pattern, "i").test(part(name)));
  const isQuantAlone = QUANT.test(wanted) && !EXTENSION.test(wanted);
  const named = isQuantAlone ? models : all;
  const candidates = [
    matching(named, `^${tag}\\.gguf$`, String),
    matching(named, `^${tag}\\.gguf$`, (name) => basename(name)),
    matching(named, `^${tag}$`),
    matching(models, `${start}${tag}$`),
    matching(models, `${start}${tag}[-.]`),
  ].find((names) => names.length > 0);

  // The shortest name wins, as Model-Q4_K_M over Model-UD-Q4_K_M, and then a whole file over parts.
  const compare = (a: string, b: string): number =>
    modelStem(a).length - modelStem(b).length || Number(PART.test(a)) - Number(PART.test(b));
  const sorted = firstParts(candidates ?? []).sort(compare);
  const [best] = sorted;
  if (!best) {
    const names = [...new Set(models.map(modelStem))].join(", ");
    throw new Error(
      `${id} has no ${wanted} file. ${names ? `It has: ${names}.` : "It has no GGUF."}`,
    );
  }
  const rivals = sorted.filter((name) =>
    modelStem(name) === modelStem(best)
      ? compare(name, best) === 0
      : modelStem(name).length === modelStem(best).length,
  );
  if (rivals.length === 1) return best;
  throw new Error(`${id} has more than one ${wanted} file. Name one of: ${rivals.join(", ")}.`);
}

/**
 * Leaves out companions and draft heads. A model that contains its head may have MTP in its name
 * too, so if every name has such a word, only those that start with it are taken for heads.
 */
function selectModels(files: string[]): string[] {
  const weights = files.filter((name) => !COMPANION.test(basename(name)));
  const plain = weights.filter((name) => !DRAFT_HEAD.test(name));
  return plain.length > 0
    ? plain
    : weights.filter((name) => basename(name).search(DRAFT_HEAD) !== 0);
}

function firstParts(names: string[]): string[] {
  return [...new Set(names.map((name) => listParts(name)[0]!))];
}
