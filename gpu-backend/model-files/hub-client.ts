/** The Hugging Face hub's HTTP API, for one repository. */
import { text } from "node:stream/consumers";
import { z } from "zod";
import type { Expected } from "./download.ts";
import {
  describeNetworkError,
  type GetOptions,
  httpGet,
  MAX_RETRIES,
  type Reply,
} from "./http-get.ts";
import type { HubSettings } from "./hub-settings.ts";
import { checkShape, parseJson } from "./json-file.ts";

export interface RemoteFile extends Expected {
  /** Some mirrors do not say. */
  commit: string | undefined;
  /** The file's name in the cache's `blobs` folder. */
  etag: string | undefined;
}

export const COMMIT = /^[0-9a-f]{40}$/;
const ETAG = /^(?:W\/)?"?([0-9a-f]{40}|[0-9a-f]{64})"?$/;
const HUB_ORIGINS = ["https://huggingface.co", "https://hf.co"];
/** A name from the hub becomes a path here, so it must stay inside its folder. */
const SAFE_NAME = /^\w[\w.+-]*(\/\w[\w.+-]*)*$/;
const listing = z.object({
  sha: z.string().regex(COMMIT),
  siblings: z.array(z.object({ rfilename: z.string() })),
});

export class HubClient {
  /** Whether the hub has described any of the repository's files. */
  hasAnswered = false;
  readonly #id: string;
  readonly #settings: HubSettings;
  readonly #hasFallback: boolean;

  /** With `hasFallback`, a hub that does not answer the first request is not waited for. */
  constructor(id: string, settings: HubSettings, hasFallback: boolean) {
    if (!/^https?:$/.test(URL.parse(settings.endpoint)?.protocol ?? ""))
      throw new Error("HF_ENDPOINT must be an http or https URL.");
    this.#id = id;
    this.#settings = settings;
    this.#hasFallback = hasFallback;
  }

  async list(revision: string): Promise<{ commit: string; names: string[] }> {
    const reply = await this.#get(
      `api/models/${this.#id}/revision/${encodeURIComponent(revision)}`,
    );
    this.#check(reply, "the list of files", revision);
    const place = `The list of files of ${this.#id}`;
    const json = await text(reply.body).catch((error) => this.#throwUnreachable(error));
    const { sha, siblings } = checkShape(place, listing, parseJson(place, json));
    this.hasAnswered = true;
    const names = siblings.map((file) => file.rfilename).filter((name) => SAFE_NAME.test(name));
    return { commit: sha, names };
  }

  /** Returns undefined if the revision has no such file. */
  async describe(revision: string, name: string): Promise<RemoteFile | undefined> {
    // The commit and the checksum are on the hub's own replies, which may be several redirects
    // deep if the repository was renamed. A CDN's ETag is not the file's checksum.
    const fromHub: Reply[] = [];
    const header = (key: string): string | undefined =>
      fromHub.findLast((reply) => reply.header(key))?.header(key);
    const collect = (reply: Reply): boolean => {
      if (this.#isHub(reply.url)) fromHub.push(reply);
      return !header("x-linked-size");
    };
    // This asks for one byte, because some mirrors do not answer HEAD.
    const reply = await this.#get(this.#path(revision, name), { range: "bytes=0-0" }, collect);
    reply.body.destroy();
    collect(reply);
    const code = reply.header("x-error-code") ?? "EntryNotFound";
    if (reply.status === 404 && code === "EntryNotFound" && this.#isHub(reply.url))
      return undefined;
    const isEmpty = reply.status === 416;
    if (!isEmpty) this.#check(reply, name, revision);
    this.hasAnswered = true;

    const length = reply.header("content-range")?.split("/")[1] ?? reply.header("content-length");
    const size = isEmpty ? 0 : Number(header("x-linked-size") ?? length);
    const linked = header("x-linked-etag")?.match(ETAG)?.[1];
    const etag =
      linked ?? (this.#isHub(reply.url) ? reply.header("etag")?.match(ETAG)?.[1] : undefined);
    return {
      commit: header("x-repo-commit")?.match(COMMIT)?.[0],
      size: Number.isSafeInteger(size) ? size : undefined,
      etag,
      // A mirror's own ETag of 40 digits need not be a Git object's hash.
      checksum: linked ?? (etag?.length === 64 ? etag : undefined),
    };
  }

  async open(revision: string, name: string, headers: { range?: string }): Promise<Reply> {
    const reply = await this.#get(this.#path(revision, name), headers);
    this.#check(reply, name, revision);
    return reply;
  }

  #path(revision: string, name: string): string {
    return `${this.#id}/resolve/${encodeURIComponent(revision)}/${name}`;
  }

  #isHub({ origin }: URL): boolean {
    return origin === new URL(this.#settings.endpoint).origin || HUB_ORIGINS.includes(origin);
  }

  #get(path: string, headers = {}, shouldFollow?: GetOptions["shouldFollow"]): Promise<Reply> {
    const { endpoint, token, etagTimeoutMs, downloadTimeoutMs } = this.#settings;
    const mustSucceed = this.hasAnswered || !this.#hasFallback;
    return httpGet(new URL(`${endpoint}/${path}`), {
      headers: (url) =>
        token && this.#isHub(url) ? { ...headers, authorization: `Bearer ${token}` } : headers,
      timeoutMs: mustSucceed ? downloadTimeoutMs : etagTimeoutMs,
      retries: mustSucceed ? MAX_RETRIES : 0,
      shouldFollow,
    }).catch((error) => this.#throwUnreachable(error));
  }

  #throwUnreachable(error: unknown): never {
    const { endpoint } = this.#settings;
    throw new Error(
      `Cannot reach the model hub at ${endpoint} for ${this.#id} (${describeNetworkError(error)}). ` +
        "Check the network, HTTPS_PROXY or HF_ENDPOINT, or pass a local path as the model.",
    );
  }

  #check(reply: Reply, what: string, revision: string): void {
    if (reply.status < 400) return;
    reply.body.destroy();
    const { endpoint, token } = this.#settings;
    const code = reply.header("x-error-code");
    if (code === "RevisionNotFound")
      throw new Error(`${this.#id} has no branch, tag or commit ${revision}.`);
    const access = token
      ? "check that your token (HF_TOKEN, or from `hf auth login`) may read it"
      : "set HF_TOKEN, or run `hf auth login`";
    let hint = "";
    if (code === "GatedRepo")
      hint = ` The model is gated: accept its terms at ${endpoint}/${this.#id}, and ${access}.`;
    else if ([401, 403, 404].includes(reply.status))
      hint = ` Check the model's id. If it is gated or private, ${access}.`;
    else if (reply.status === 429)
      hint = ` That is its rate limit: try again later${token ? "" : `, or ${access}`}.`;
    throw new Error(`${endpoint} answered ${reply.status} for ${what} of ${this.#id}.${hint}`);
  }
}
