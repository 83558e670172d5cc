/** The environment variables of Hugging Face's own client, read by the same rules. */
import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";

export interface HubSettings {
  endpoint: string;
  cacheFolder: string;
  token: string | undefined;
  isOffline: boolean;
  /** How long to wait for the hub when a cached copy could be used instead. */
  etagTimeoutMs: number;
  /** How long to wait for data otherwise. */
  downloadTimeoutMs: number;
}

/** A longer delay overflows a timer, which then fires at once. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

export function readHubSettings(): HubSettings {
  const { env } = process;
  const cacheFolder = env.HF_HUB_CACHE || env.HUGGINGFACE_HUB_CACHE || join(hfHome(), "hub");
  return {
    endpoint: (env.HF_ENDPOINT || "https://huggingface.co").replace(/\/+$/, ""),
    cacheFolder: expandHome(cacheFolder),
    token: isTrue(env.HF_HUB_DISABLE_IMPLICIT_TOKEN) ? undefined : readToken(),
    isOffline: isTrue(env.HF_HUB_OFFLINE || env.TRANSFORMERS_OFFLINE),
    etagTimeoutMs: parseTimeout(env.HF_HUB_ETAG_TIMEOUT, 10),
    downloadTimeoutMs: parseTimeout(env.HF_HUB_DOWNLOAD_TIMEOUT, 120),
  };
}

export function hfHome(): string {
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), ".cache");
  return expandHome(process.env.HF_HOME || join(cache, "huggingface"));
}

/** The environment's token, or else the one that `hf auth login` saved. */
function readToken(): string | undefined {
  const { HF_TOKEN, HUGGING_FACE_HUB_TOKEN, HF_TOKEN_PATH } = process.env;
  const given = (HF_TOKEN || HUGGING_FACE_HUB_TOKEN)?.trim();
  if (given) return given;
  const path = expandHome(HF_TOKEN_PATH || join(hfHome(), "token"));
  return (existsSync(path) && readFileSync(path, "utf8").trim()) || undefined;
}

/** A shell expands `~`, but a container's or a service's configuration does not. */
function expandHome(path: string): string {
  return path.replace(/^~(?=$|[/\\])/, homedir);
}

function isTrue(value = ""): boolean {
  return /^(1|on|yes|true)$/i.test(value);
}

function parseTimeout(seconds: string | undefined, fallback: number): number {
  return Math.min(MAX_TIMEOUT_MS, 1000 * (Number(seconds) > 0 ? Number(seconds) : fallback));
}
