/** Serves draft models and their runtime. Every file is named by a digest, and never changes. */
import { createReadStream, statSync } from "node:fs";
import { join } from "node:path";
import { pipeline, type Writable } from "node:stream";
import { FILES_PATH } from "../../core/link/transport.ts";
import { isFileName } from "../../core/util/file-name.ts";
import type { Response } from "./listen.ts";

const ROUTE = new RegExp(`^${FILES_PATH}/([^/]+)/([^/]+)$`);

/** Returns false if there is no such file. */
export function serveFile(
  folders: ReadonlyMap<string, string>,
  url: string,
  response: Response,
): boolean {
  const [, digest = "", name = ""] = ROUTE.exec(url) ?? [];
  const folder = folders.get(digest);
  if (!folder || !isFileName(name)) return false;
  const stats = statSync(join(folder, name), { throwIfNoEntry: false });
  if (!stats?.isFile()) return false;
  response.writeHead(200, {
    "content-type": "application/octet-stream",
    "content-length": stats.size,
  });
  pipeline(createReadStream(join(folder, name)), response as unknown as Writable, () => {});
  return true;
}
