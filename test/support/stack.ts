/** The real system on loopback, serving the predictable tiny model. */
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { startLocalBackend } from "../../local/local-backend.ts";
import { startStack } from "../../local/stack.ts";
import { readEvents } from "../../sdk/events.ts";
import { scratch } from "./scratch.ts";
import { writePredictable } from "./tiny-checkpoint.ts";

process.env.OUTRIDER_CACHE = scratch();

export const tinyModel = writePredictable(scratch());
/** The model continues this with " c d e f a b", round and round. */
export const R = "a b c d e f a b c d e f a b";
export const OFF = { speculation: { drafter: "none" } };
/** A tiny model's step is too cheap for speculation to pay, so it is forced. */
export const ON = { speculation: { min_nodes: 12 } };
export const EDGE = { speculation: { min_nodes: 12, edge_only: true } };

const ENGINE = { model: tinyModel, quant: "f32", threads: 1, kvCacheMb: 64 };

export function backend(options = {}, more = []) {
  return startLocalBackend({ ...ENGINE, variables: {}, onLog() {}, ...options }, more);
}

export async function stack(options = {}) {
  const logs = [];
  const started = await startStack({
    ...ENGINE,
    host: "127.0.0.1",
    port: 0,
    http2: true,
    linkDelayMs: 0,
    variables: {},
    stateDir: scratch(),
    onLog: (line) => logs.push(line),
    ...options,
  });
  return { ...started, ...caller(started.url), logs };
}

/** Plain HTTP calls, with no retries to hide anything. */
export function caller(url, key) {
  const send = (method, path, body, { headers, signal } = {}) =>
    fetch(url + path, {
      method,
      signal,
      headers: { ...(key && { authorization: `Bearer ${key}` }), ...headers },
      body: body?.constructor === Object ? JSON.stringify(body) : body,
    });
  const call = async (...args) => {
    const response = await send(...args);
    return { status: response.status, headers: response.headers, body: await response.json() };
  };
  const ok = async (...args) => {
    const { status, body } = await call(...args);
    assert.equal(status, 200, JSON.stringify(body));
    return body;
  };
  const chooseRoute = (body) => (body.messages ? "/v1/chat/completions" : "/v1/completions");
  return {
    send,
    call,
    ok,
    attempt: (body, options) => call("POST", chooseRoute(body), body, options),
    complete: (body, options) => ok("POST", chooseRoute(body), body, options),
    open: async (body, options) =>
      events(await send("POST", chooseRoute(body), { ...body, stream: true }, options)),
    async stream(body, options) {
      return Array.fromAsync(await this.open(body, options));
    },
  };
}

/** Chunks, each with its `eventId`. The stream must end with [DONE] or an error event. */
export async function* events(response) {
  assert.equal(response.status, 200, response.ok ? "" : await response.text());
  for await (const { id, data } of readEvents(response.body)) {
    if (data === "[DONE]") return;
    const chunk = JSON.parse(data);
    yield Object.defineProperty(chunk, "eventId", { value: id });
    if (chunk.error) return;
  }
  assert.fail("The stream closed with no last word.");
}

/** The next few chunks. The stream stays open. */
export async function take(chunks, count) {
  const taken = [];
  while (taken.length < count) taken.push((await chunks.next()).value);
  return taken;
}

/** The text of one choice, from a whole reply or from a list of chunks. */
export function readReplyText(reply, index = 0) {
  return [reply]
    .flat()
    .flatMap((one) => one.choices ?? assert.fail(JSON.stringify(one)))
    .filter((choice) => choice.index === index)
    .map((choice) => choice.text ?? (choice.message ?? choice.delta).content ?? "")
    .join("");
}

export const user = (content) => [{ role: "user", content }];

export const fetchStatus = async ({ url }, headers) =>
  (await fetch(`${url}/status`, { headers })).json();

/** Polls. The deadline only keeps a broken test from hanging. */
export async function eventually(condition, limitMs = 30_000) {
  for (const deadline = Date.now() + limitMs; !(await condition()); await sleep(20)) {
    assert.ok(Date.now() < deadline, `never true: ${condition}`);
  }
}
