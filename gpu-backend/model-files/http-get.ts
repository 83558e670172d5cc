/**
 * GET requests for downloads, with proxies, redirects and retries. It uses `node:http`, because
 * `fetch` takes a proxy only for the whole process, which would send loopback traffic there too.
 */
import * as http from "node:http";
import * as https from "node:https";
import { setTimeout as sleep } from "node:timers/promises";
import { errorMessage } from "../../core/protocol/errors.ts";

export interface GetOptions {
  /** The headers for each hop, so that a token goes only to the hosts that it is meant for. */
  headers?(url: URL): http.OutgoingHttpHeaders;
  /** The longest silence, before or during the reply. */
  timeoutMs: number;
  retries: number;
  /** Sees each redirect, and returns false to take it as the reply. */
  shouldFollow?(reply: Reply): boolean;
}

export interface Reply {
  url: URL;
  status: number;
  header(name: string): string | undefined;
  /** The caller must read or destroy it. */
  body: http.IncomingMessage;
}

export const MAX_RETRIES = 5;
const MAX_REDIRECTS = 10;
const MAX_BACKOFF_MS = 8000;
/** The hub's rate limits reset every five minutes. A longer wait is reported instead. */
const MAX_WAIT_MS = 600_000;
const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const TRANSIENT_STATUSES = new Set([408, 429, 500, 502, 503, 504]);
/** A wrong address or certificate is not among these, so it is reported at once. */
const TRANSIENT_ERRORS = new Set(["ECONNRESET", "EPIPE", "ETIMEDOUT", "EAI_AGAIN"]);

/** Returns the last reply, whatever its status. Throws if there is none. */
export async function httpGet(url: URL, options: GetOptions): Promise<Reply> {
  for (let attempt = 0; ; attempt++) {
    const isLast = attempt >= options.retries;
    let reply: Reply | undefined;
    try {
      reply = await followRedirects(url, options);
    } catch (error) {
      if (isLast || !TRANSIENT_ERRORS.has((error as NodeJS.ErrnoException).code ?? "")) throw error;
    }
    const waitMs = chooseRetryDelay(attempt, reply);
    if (reply && (isLast || !TRANSIENT_STATUSES.has(reply.status) || waitMs > MAX_WAIT_MS))
      return reply;
    reply?.body.destroy();
    const problem = reply ? `answered ${reply.status}` : "did not answer";
    if (waitMs > 0) console.error(`${url.host} ${problem}. Trying again in ${waitMs / 1000} s.`);
    await sleep(waitMs);
  }
}

/** Returns the milliseconds that the server asks for, or else an exponential backoff. */
export function chooseRetryDelay(attempt: number, reply?: Pick<Reply, "header">): number {
  const reset = /;\s*r\s*=\s*0\s*;\s*t\s*=\s*(\d+)/.exec(reply?.header("ratelimit") ?? "")?.[1];
  // The time until the limit resets is rounded down.
  if (reset) return 1000 * (Number(reset) + 1);
  const retryAfter = reply?.header("retry-after") ?? "";
  if (/^\d+$/.test(retryAfter)) return 1000 * Number(retryAfter);
  return Math.min(MAX_BACKOFF_MS, 1000 * 2 ** attempt);
}

/** Words a network error, without any password that a proxy's URL holds. */
export function describeNetworkError(error: unknown): string {
  const cause = error instanceof AggregateError ? error.errors[0] : error;
  return errorMessage(cause).replace(/\/\/[^/\s]*@/g, "//");
}

async function followRedirects(start: URL, options: GetOptions): Promise<Reply> {
  let url = start;
  for (let hop = 0; hop <= MAX_REDIRECTS; hop++) {
    const reply = await send(url, options);
    const location = REDIRECTS.has(reply.status) && reply.header("location");
    if (!location || options.shouldFollow?.(reply) === false) return reply;
    reply.body.destroy();
    url = new URL(location, url);
  }
  throw new Error(`more than ${MAX_REDIRECTS} redirects`);
}

function send(url: URL, { headers, timeoutMs }: GetOptions): Promise<Reply> {
  const { promise, resolve, reject } = Promise.withResolvers<Reply>();
  const { Agent, get } = url.protocol === "https:" ? https : http;
  let body: http.IncomingMessage | undefined;
  const request = get(url, {
    agent: new Agent({ proxyEnv: readProxyVariables(), timeout: timeoutMs }),
    headers: { "user-agent": "outrider", "accept-encoding": "identity", ...headers?.(url) },
    timeout: timeoutMs,
  });
  request.on("error", reject);
  request.on("timeout", () => {
    const silence = new Error(`no data for ${timeoutMs / 1000} s`);
    (body ?? request).destroy(Object.assign(silence, { code: "ETIMEDOUT" }));
  });
  request.on("response", (response) => {
    body = response;
    const header = (name: string): string | undefined => response.headers[name]?.toString();
    resolve({ url, status: response.statusCode!, header, body });
  });
  return promise;
}

/** As Python reads them: `ALL_PROXY` is the fallback, and a bare `host:port` is an HTTP proxy. */
function readProxyVariables(): http.ProxyEnv {
  const read = (name: string): string | undefined =>
    process.env[name] || process.env[name.toUpperCase()];
  const readUrl = (name: string): string | undefined => {
    const value = read(name) || read("all_proxy");
    return value && !value.includes("://") ? `http://${value}` : value;
  };
  return {
    HTTP_PROXY: readUrl("http_proxy"),
    HTTPS_PROXY: readUrl("https_proxy"),
    NO_PROXY: read("no_proxy"),
  };
}
