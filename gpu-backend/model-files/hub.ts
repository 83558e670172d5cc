/**
 * Downloads files of one Hugging Face repository into the cache that Python's tools use too.
 * A file appears under its own name only when it is whole and matches the hub's checksum.
 */
import * as fs from "node:fs";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { z } from "zod";
import { errorMessage } from "../../core/protocol/errors.ts";
import { hashFiles, hfHome, writeWhole } from "./cache.ts";
import { checkShape, parseJson } from "./json-file.ts";
import { scratchPathFor } from "./scratch.ts";

export type OnProgress = (task: string, done: number, total: number) => void;

/** How long to wait for data from the hub, before or during a download. */
const SILENCE_MS = 120_000;

const FIRST_BYTE = { range: "bytes=0-0" };
const COMMIT = /^[0-9a-f]{40}$/;
const listing = z.object({
  sha: z.string().regex(COMMIT),
  siblings: z.array(z.object({ rfilename: z.string() })),
});
/** A name from the hub becomes a path here, so it must stay inside its folder. */
const SAFE_NAME = /^\w[\w.+-]*(\/\w[\w.+-]*)*$/;

interface RemoteFile {
  commit: string;
  size: number;
  sha256: string | undefined;
}

export class HubRepository {
  readonly #id: string;
  readonly #root: string;
  readonly #onProgress: OnProgress;
  readonly #endpoint = (process.env.HF_ENDPOINT || "https://huggingface.co").replace(/\/+$/, "");
  /** Every file comes from this one commit. Once it is cached, the hub is not asked again. */
  #commit: string | undefined;

  constructor(id: string, onProgress: OnProgress) {
    const cache = process.env.HF_HUB_CACHE || join(hfHome(), "hub");
    this.#id = id;
    this.#root = join(cache, `models--${id.replaceAll("/", "--")}`);
    this.#onProgress = onProgress;
    const ref = join(this.#root, "refs", "main");
    if (fs.existsSync(ref)) this.#commit = fs.readFileSync(ref, "utf8").trim() || undefined;
  }

  /** The local path of a file, or undefined if the repository has none of that name. */
  async fetch(name: string): Promise<string | undefined> {
    if (this.#commit) {
      if (fs.existsSync(this.#path("snapshots", name))) return this.#path("snapshots", name);
      if (fs.existsSync(this.#path(".no_exist", name))) return undefined;
    }
    const remote = await this.#describe(name);
    if (!remote) {
      if (this.#commit) writeWhole(this.#path(".no_exist", name), "");
      return undefined;
    }
    this.#pin(remote.commit);
    await this.#download(name, remote);
    return this.#path("snapshots", name);
  }

  /** Lists the names of the repository's files. */
  async list(): Promise<string[]> {
    const kept = (): string => this.#path(".listing", "files");
    if (this.#commit && fs.existsSync(kept())) return fs.readFileSync(kept(), "utf8").split("\n");
    const path = `api/models/${this.#id}/revision/${this.#commit ?? "main"}`;
    const reply = await this.#send(path, { signal: AbortSignal.timeout(SILENCE_MS) });
    if (!reply.ok) throw this.#refusal("the list of files", reply.status);
    const place = `The list of files of ${this.#id}`;
    const { sha, siblings } = checkShape(place, listing, parseJson(place, await reply.text()));
    const names = siblings.map((file) => file.rfilename).filter((name) => SAFE_NAME.test(name));
    this.#pin(sha);
    writeWhole(kept(), names.join("\n"));
    return names;
  }

  #pin(commit: string): void {
    if (this.#commit) return;
    this.#commit = commit;
    writeWhole(join(this.#root, "refs", "main"), commit);
  }

  #path(kind: "snapshots" | ".no_exist" | ".listing", name: string): string {
    return join(this.#root, kind, this.#commit!, name);
  }

  async #describe(name: string): Promise<RemoteFile | undefined> {
    // Some mirrors of the hub do not answer HEAD for every file that they hold.
    const fetchHeaders = async (redirect: RequestInit["redirect"]): Promise<Response> => {
      const reply = await this.#request(
        name,
        { redirect, signal: AbortSignal.timeout(SILENCE_MS) },
        FIRST_BYTE,
      );
      await reply.body?.cancel();
      return reply;
    };
    // The commit and the checksum are on the hub's own reply, not on that of the CDN it redirects to.
    const first = await fetchHeaders("manual");
    const redirected = first.status >= 300 && first.status < 400;
    const linked = first.headers.has("x-linked-size");
    const reply = redirected && !linked ? await fetchHeaders("follow") : first;
    if (reply.status === 404) return undefined;
    const isEmpty = reply.status === 416;
    if (reply.status >= 400 && !isEmpty) throw this.#refusal(name, reply.status);

    const header = (key: string): string | null => first.headers.get(key) ?? reply.headers.get(key);
    const etag = header("x-linked-etag") ?? (redirected ? null : header("etag"));
    const length =
      reply.headers.get("content-range")?.split("/")[1] ?? reply.headers.get("content-length");
    return {
      commit: header("x-repo-commit")?.match(COMMIT)?.[0] ?? "main",
      size: Number(header("x-linked-size") ?? length ?? Number.NaN),
      sha256: etag?.match(/^"?([0-9a-f]{64})"?$/)?.[1],
    };
  }

  async #download(name: string, { size, sha256 }: RemoteFile): Promise<void> {
    const target = this.#path("snapshots", name);
    const partial = scratchPathFor(target);
    const have = fs.existsSync(partial) ? fs.statSync(partial).size : 0;
    await this.#transfer(name, partial, have < size ? have : 0, size);

    const wrongSize = !Number.isNaN(size) && fs.statSync(partial).size !== size;
    if (wrongSize || (sha256 && (await hashFiles([partial])) !== sha256)) {
      fs.rmSync(partial);
      throw new Error(`${name} of ${this.#id} arrived damaged and was discarded. Try again.`);
    }
    fs.renameSync(partial, target);
  }

  async #transfer(name: string, partial: string, from: number, size: number): Promise<void> {
    const silence = new AbortController();
    const timer = setTimeout(() => silence.abort(new Error("the hub went silent")), SILENCE_MS);
    const onProgress = this.#onProgress;
    try {
      const range = from > 0 ? { range: `bytes=${from}-` } : undefined;
      const reply = await this.#request(name, { signal: silence.signal }, range);
      if (!reply.ok || !reply.body) throw this.#refusal(name, reply.status);
      let done = reply.status === 206 ? from : 0;
      const file = fs.createWriteStream(partial, { flags: done > 0 ? "a" : "w", flush: true });
      const count = async function* (body: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
        for await (const chunk of body) {
          timer.refresh();
          done += chunk.length;
          onProgress(`Downloading ${name}`, done, size);
          yield chunk;
        }
      };
      await pipeline(count(reply.body), file).catch((error: unknown) => {
        const what = `The download of ${name} from ${this.#endpoint}`;
        throw new Error(`${what} stopped (${describeCause(error)}). Run again to resume it.`);
      });
    } finally {
      clearTimeout(timer);
    }
  }

  #request(name: string, init: RequestInit, extra?: { range: string }): Promise<Response> {
    return this.#send(`${this.#id}/resolve/${this.#commit ?? "main"}/${name}`, init, extra);
  }

  async #send(path: string, init: RequestInit, extra?: { range: string }): Promise<Response> {
    const headers = new Headers({ "accept-encoding": "identity", ...extra });
    if (process.env.HF_TOKEN) headers.set("authorization", `Bearer ${process.env.HF_TOKEN}`);
    try {
      return await fetch(`${this.#endpoint}/${path}`, { ...init, headers });
    } catch (error) {
      throw new Error(
        `Cannot reach the model hub at ${this.#endpoint} for ${this.#id} (${describeCause(error)}). ` +
          "Check the network or HF_ENDPOINT, or pass a local path to --model.",
      );
    }
  }

  #refusal(name: string, status: number): Error {
    const hint =
      status === 401 || status === 403
        ? " Check the model's id. If it is gated or private, set HF_TOKEN."
        : "";
    return new Error(`${this.#endpoint} answered ${status} for ${name} of ${this.#id}.${hint}`);
  }
}

function describeCause(error: unknown): string {
  return errorMessage((error as Error).cause ?? error) || errorMessage(error);
}
