/**
 * One repository's folder in the cache that Hugging Face's own tools use:
 *
 *     refs/REVISION           the commit that a branch or tag named when it was last downloaded
 *     blobs/ETAG              a file's contents, shared by every commit that has it
 *     snapshots/COMMIT/NAME   a link to a blob, or the file itself
 *     .no_exist/COMMIT/NAME   a file that the commit is known to lack
 *     .listing/COMMIT/files   the names of the commit's files (only Outrider writes this)
 */
import * as fs from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { writeWhole } from "./cache.ts";
import { matches } from "./download.ts";
import { COMMIT, type RemoteFile } from "./hub-client.ts";

export class HubCache {
  readonly #root: string;

  constructor(cacheFolder: string, id: string) {
    this.#root = join(cacheFolder, `models--${id.replaceAll("/", "--")}`);
  }

  readRef(revision: string): string | undefined {
    return COMMIT.test(revision) ? revision : this.#read("refs", revision)?.trim() || undefined;
  }

  writeRef(revision: string, commit: string): void {
    if (this.readRef(revision) !== commit) this.#write(commit, "refs", revision);
  }

  readListing(commit: string): string[] | undefined {
    return this.#read(".listing", commit, "files")?.split("\n");
  }

  writeListing(commit: string, names: string[]): void {
    if (!this.readListing(commit)) this.#write(names.join("\n"), ".listing", commit, "files");
  }

  isKnownMissing(commit: string, name: string): boolean {
    return COMMIT.test(commit) && this.#read(".no_exist", commit, name) !== undefined;
  }

  /** Only a commit is immutable, so nothing is recorded for a mirror that names none. */
  markMissing(commit: string, name: string): void {
    if (COMMIT.test(commit)) this.#write("", ".no_exist", commit, name);
  }

  snapshotPath(commit: string, name: string): string {
    return join(this.#root, "snapshots", commit, name);
  }

  find(commit: string, name: string): string | undefined {
    return [this.snapshotPath(commit, name)].find(fs.existsSync);
  }

  listSnapshot(commit: string): string[] {
    const names = fs.globSync("**", { cwd: this.snapshotPath(commit, "") });
    return names.map((name) => name.replaceAll(sep, "/"));
  }

  /** Links a file into a snapshot if the cache already has its contents, and says whether it did. */
  async reuse(commit: string, name: string, file: RemoteFile): Promise<boolean> {
    const original = await this.#findContents(name, file);
    if (!original) return false;
    const target = this.snapshotPath(commit, name);
    if (!link(original, target)) {
      fs.copyFileSync(original, `${target}.${process.pid}`, fs.constants.COPYFILE_FICLONE);
      fs.renameSync(`${target}.${process.pid}`, target);
    }
    return true;
  }

  /** Moves a finished download into the cache. */
  add(commit: string, name: string, { etag }: RemoteFile, downloaded: string): void {
    const target = this.snapshotPath(commit, name);
    const blob = etag && join(this.#root, "blobs", etag);
    // The link comes first, to learn whether links work here. Until its blob exists, it finds nothing.
    const destination = blob && link(blob, target) ? blob : target;
    fs.mkdirSync(dirname(destination), { recursive: true });
    fs.renameSync(downloaded, destination);
  }

  async #findContents(name: string, file: RemoteFile): Promise<string | undefined> {
    const blob = file.etag && join(this.#root, "blobs", file.etag);
    if (blob && fs.existsSync(blob) && (await matches(blob, { ...file, checksum: undefined })))
      return blob;
    if (!blob || !file.checksum) return undefined;
    // Outrider 0.1 wrote no blobs, and neither does Python where it cannot make links.
    for (const commit of fs.globSync("*", { cwd: join(this.#root, "snapshots") })) {
      const path = this.find(commit, name);
      if (!path || !fs.lstatSync(path).isFile() || !(await matches(path, file))) continue;
      // A hard link lets either snapshot be deleted without harm to the other.
      fs.mkdirSync(dirname(blob), { recursive: true });
      return fs.promises.link(path, blob).then(
        () => blob,
        () => path,
      );
    }
    return undefined;
  }

  #read(...parts: string[]): string | undefined {
    const path = join(this.#root, ...parts);
    return fs.existsSync(path) ? fs.readFileSync(path, "utf8") : undefined;
  }

  /** These records only save requests, so a read-only cache does without them. */
  #write(text: string, ...parts: string[]): void {
    try {
      writeWhole(join(this.#root, ...parts), text);
    } catch (error) {
      if (!/^(EROFS|EACCES|EPERM)$/.test((error as NodeJS.ErrnoException).code ?? "")) throw error;
    }
  }
}

/** Makes a relative symbolic link, atomically. Returns false where that is not allowed, as on Windows. */
function link(original: string, path: string): boolean {
  const scratch = `${path}.link-${process.pid}`;
  fs.mkdirSync(dirname(path), { recursive: true });
  try {
    fs.symlinkSync(relative(dirname(path), original), scratch);
  } catch {
    return false;
  }
  fs.renameSync(scratch, path);
  return true;
}
