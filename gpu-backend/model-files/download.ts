/** Downloads one file, resuming after a dropped connection, and checks its size and checksum. */
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { describeNetworkError, MAX_RETRIES, type Reply } from "./http-get.ts";

export interface Expected {
  size: number | undefined;
  /** In hex: the file's SHA-256, or its SHA-1 as a Git object. */
  checksum: string | undefined;
}

export interface Download extends Expected {
  /** What an error calls the file. */
  title: string;
  /** Sends the request with these headers. It must throw unless the reply is a success. */
  request(headers: { range?: string }): Promise<Reply>;
  onProgress(done: number, total: number): void;
}

/** Continues whatever `path` already holds. A damaged file is removed, and a partial one is kept. */
export async function download(path: string, source: Download): Promise<void> {
  const { title, size } = source;
  const measure = (): number => fs.statSync(path, { throwIfNoEntry: false })?.size ?? 0;
  let [furthest, failures] = [measure(), 0];
  while (!size || measure() !== size) {
    const from = measure() < (size ?? 0) ? measure() : 0;
    const reply = await source.request(from > 0 ? { range: `bytes=${from}-` } : {});
    try {
      await save(reply, path, reply.status === 206 ? from : 0, source);
      break;
    } catch (error) {
      // A full disk is reported as it is.
      if (/^(open|write|fsync)$/.test((error as NodeJS.ErrnoException).syscall ?? "")) throw error;
      failures = measure() > furthest ? 0 : failures + 1;
      furthest = Math.max(furthest, measure());
      if (failures < MAX_RETRIES) continue;
      const cause = describeNetworkError(error);
      throw new Error(`The download of ${title} stopped (${cause}). Run again to resume it.`);
    }
  }
  if (await matches(path, source)) return source.onProgress(measure(), measure());
  fs.rmSync(path);
  throw new Error(`${title} arrived damaged and was discarded. Try again.`);
}

/** Whether a file has the expected size and checksum, as far as those are known. */
export async function matches(path: string, expected: Expected): Promise<boolean> {
  const { size } = fs.statSync(path);
  const { checksum } = expected;
  if (size !== (expected.size ?? size)) return false;
  if (!checksum) return true;
  const hash =
    checksum.length === 64 ? createHash("sha256") : createHash("sha1").update(`blob ${size}\0`);
  for await (const chunk of fs.createReadStream(path, { highWaterMark: 2 ** 22 }))
    hash.update(chunk);
  return hash.digest("hex") === checksum;
}

async function save({ body }: Reply, path: string, from: number, source: Download): Promise<void> {
  const { size, onProgress } = source;
  async function* count(): AsyncIterable<Buffer> {
    let done = from;
    for await (const chunk of body) {
      done += chunk.length;
      // One byte too many is enough to fail the check, and the rest could fill the disk.
      if (done > (size ?? done)) return yield chunk;
      if (done !== size) onProgress(done, size ?? 0);
      yield chunk;
    }
  }
  await using file = await fs.promises.open(path, from > 0 ? "a" : "w");
  await file.writeFile(count());
  await file.sync();
}
