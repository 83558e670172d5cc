/**
 * Finds a model's files in a Hugging Face repository, as Hugging Face's own client does: it asks
 * the hub which commit a revision names, downloads what the shared cache lacks, and uses the cache
 * alone when the hub is not available.
 */
import { errorMessage } from "../../core/protocol/errors.ts";
import { download } from "./download.ts";
import { HubCache } from "./hub-cache.ts";
import { COMMIT, HubClient, type RemoteFile } from "./hub-client.ts";
import { readHubSettings } from "./hub-settings.ts";
import { makeOnce, scratchPathFor } from "./scratch.ts";

export type OnProgress = (task: string, done: number, total: number) => void;

/** The files of one commit. */
export interface Snapshot {
  /** Returns a file's local path, or undefined if there is no such file. */
  fetch(name: string): Promise<string | undefined>;
  list(): Promise<string[]>;
}

/** A revision becomes a path in the cache, so no part of it may start with a dot. */
const REVISION = /^\w[\w.+-]*(\/\w[\w.+-]*)*$/;

/** Splits `name@revision`. The revision is `main` by default. */
export function splitRevision(model: string): { name: string; revision: string } {
  const [, name = model, revision = "main"] = /^([^@]*)@(.*)$/s.exec(model) ?? [];
  return { name, revision };
}

/**
 * Runs `gather`, which picks the files that it needs, on a revision of a repository. It is first
 * run on the cache alone, to learn whether there is a complete copy to fall back on.
 */
export async function fetchFromHub<T>(
  { id, revision }: { id: string; revision: string },
  onProgress: OnProgress,
  gather: (snapshot: Snapshot) => Promise<T>,
): Promise<T> {
  if (!REVISION.test(revision))
    throw new Error(`${JSON.stringify(revision)} is not the name of a branch, tag or commit.`);
  const settings = readHubSettings();
  const cache = new HubCache(settings.cacheFolder, id);
  const cached = gatherFromCache(cache, revision, gather);
  if (settings.isOffline) {
    return cached.catch((error) => {
      const place = `HF_HUB_OFFLINE is set, and ${id} cannot be loaded from ${settings.cacheFolder}`;
      throw new Error(`${place}: ${errorMessage(error)}`);
    });
  }

  const fallback = await cached.catch(() => undefined);
  const client = new HubClient(id, settings, fallback !== undefined);
  const snapshot = new RemoteSnapshot({ id, revision, cache, client, onProgress });
  try {
    const result = await gather(snapshot);
    // The reference moves last, so that an interrupted update leaves the previous commit usable.
    cache.writeRef(revision, snapshot.commit!);
    return result;
  } catch (error) {
    if (fallback === undefined || client.hasAnswered) throw error;
    console.error(`Using the cached copy of ${id}. ${errorMessage(error)}`);
    return fallback;
  }
}

async function gatherFromCache<T>(
  cache: HubCache,
  revision: string,
  gather: (snapshot: Snapshot) => Promise<T>,
): Promise<T> {
  const commit = cache.readRef(revision);
  if (!commit) throw new Error(`the revision ${revision} has not been downloaded.`);
  return gather({
    fetch: async (name) => cache.find(commit, name),
    list: async () => cache.readListing(commit) ?? cache.listSnapshot(commit),
  });
}

interface Remote {
  id: string;
  revision: string;
  cache: HubCache;
  client: HubClient;
  onProgress: OnProgress;
}

class RemoteSnapshot implements Snapshot {
  /** The hub's first answer fixes this, so that every file comes from one commit. */
  commit: string | undefined;
  readonly #remote: Remote;

  constructor(remote: Remote) {
    this.#remote = remote;
    if (COMMIT.test(remote.revision)) this.commit = remote.revision;
  }

  async fetch(name: string): Promise<string | undefined> {
    const { revision, cache, client } = this.#remote;
    if (this.commit) {
      const path = cache.find(this.commit, name);
      if (path || cache.isKnownMissing(this.commit, name)) return path;
    }
    const file = await client.describe(this.commit ?? revision, name);
    if (!file) {
      if (this.commit) cache.markMissing(this.commit, name);
      return undefined;
    }
    this.commit ??= file.commit ?? cache.readRef(revision) ?? revision;
    const { commit } = this;
    const path = cache.snapshotPath(commit, name);
    await makeOnce(path, async () => {
      if (!cache.find(commit, name) && !(await cache.reuse(commit, name, file)))
        await this.#download(commit, name, file);
    });
    return path;
  }

  async list(): Promise<string[]> {
    const { revision, cache, client } = this.#remote;
    const known = this.commit && cache.readListing(this.commit);
    if (known) return known;
    const { commit, names } = await client.list(this.commit ?? revision);
    this.commit ??= commit;
    cache.writeListing(commit, names);
    return names;
  }

  async #download(commit: string, name: string, file: RemoteFile): Promise<void> {
    const { id, cache, client, onProgress } = this.#remote;
    const task = `Downloading ${name}${file.size ? ` (${formatBytes(file.size)})` : ""}`;
    const partial = scratchPathFor(cache.snapshotPath(commit, name));
    await download(partial, {
      ...file,
      title: `${name} of ${id}`,
      request: (headers) => client.open(commit, name, headers),
      onProgress: (done, total) => onProgress(task, done, total),
    });
    cache.add(commit, name, file, partial);
  }
}

function formatBytes(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log10(bytes) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB"][power]}`;
}
