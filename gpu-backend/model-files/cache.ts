/** The disk cache for results that are derived from a model's files. */
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { hfHome } from "./hub-settings.ts";

/**
 * Returns a cache path keyed by `inputs` and by each file's path, size and modification time, so
 * that a change to any of them gives a new path.
 */
export function cachePath(label: string, inputs: unknown[], paths: readonly string[]): string {
  const files = paths.map((path) => {
    const { size, mtimeMs } = fs.statSync(path);
    return [fs.realpathSync(path), size, mtimeMs];
  });
  const key = sha256(JSON.stringify([...inputs, files])).slice(0, 16);
  const root = process.env.OUTRIDER_CACHE || join(hfHome(), "outrider");
  return join(root, `${label.replace(/[/:]/g, "--")}-${key}`);
}

/**
 * Returns the SHA-256 of the files' contents. It is cached, because reading a large model is slow.
 */
export async function digestFiles(
  paths: readonly string[],
  onProgress: (done: number, total: number) => void,
): Promise<string> {
  const kept = cachePath("digest", [], paths);
  if (fs.existsSync(kept)) return fs.readFileSync(kept, "utf8");
  const total = paths.reduce((bytes, path) => bytes + fs.statSync(path).size, 0);
  const digest = await hashFiles(paths, (done) => onProgress(done, total));
  writeWhole(kept, digest);
  return digest;
}

export async function hashFiles(
  paths: readonly string[],
  onProgress?: (bytes: number) => void,
): Promise<string> {
  const hash = createHash("sha256");
  let done = 0;
  for (const path of paths) {
    for await (const chunk of fs.createReadStream(path, { highWaterMark: 2 ** 22 })) {
      hash.update(chunk);
      done += chunk.length;
      onProgress?.(done);
    }
  }
  return hash.digest("hex");
}

export function sha256(data: string | Uint8Array): string {
  return createHash("sha256").update(data).digest("hex");
}

/** Writes a file atomically, through a temporary file and a rename. */
export function writeWhole(path: string, text: string): void {
  fs.mkdirSync(dirname(path), { recursive: true });
  fs.writeFileSync(`${path}.${process.pid}`, text, { flush: true });
  fs.renameSync(`${path}.${process.pid}`, path);
}
