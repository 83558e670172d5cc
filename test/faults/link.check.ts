import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { encodeFrame } from "../../core/protocol/codec.ts";
import { startTcpRelay } from "../../local/tcp-relay.ts";
import { cert, key } from "../support/certificate.ts";
import { range } from "../support/random.ts";
import {
  backend,
  EDGE,
  eventually,
  fetchStatus,
  OFF,
  R,
  readReplyText,
  stack,
  take,
} from "../support/stack.ts";

const variables = { OUTRIDER_BACKEND_TOKEN: "link-secret" };
const headers = { authorization: "Bearer link-secret", "outrider-link-version": "1" };
const clear = await backend({ variables });
const secure = await backend({ variables }, [`--tls-cert=${cert}`, `--tls-key=${key}`]);
after(() => Promise.all([clear.stop(), secure.stop()]));

const TRANSPORTS = [
  ["h2 over TLS", secure, "https", true, "http/2.0"],
  ["h2c", clear, "http", true, "http/2.0"],
  ["HTTP/1.1", clear, "http", false, "http/1.1"],
  ["WebSocket", clear, "ws", true, "websocket"],
  ["WebSocket over TLS", secure, "wss", true, "websocket"],
];

for (const [name, server, scheme, http2, protocol] of TRANSPORTS) {
  describe(name, () => {
    const status = () => fetchStatus(server, headers);
    const far = server.url.replace("https", "http");
    let relay, api;
    const edge = (variables) =>
      stack({ backend: [relay.url.replace("http", scheme)], http2, variables });
    before(async () => {
      relay = await startTcpRelay(far, {});
      api = await edge(variables);
    });
    after(() => Promise.all([api.stop(), relay.stop()]));

    test("it carries drafts up and commits down, for many sequences at once", async () => {
      const request = { prompt: R, temperature: 0, max_tokens: 60, ...EDGE };
      for (const reply of await Promise.all(range(8).map(() => api.complete(request)))) {
        assert.equal(readReplyText(reply), " c d e f a b".repeat(10));
        assert.ok(reply.speculation.accepted_by.edge >= 45);
      }
      assert.deepEqual([...new Set((await status()).links)], [protocol]);
    });

    test("it carries a large frame each way", async () => {
      const { added } = await api.ok("POST", "/v1/datastore/documents", {
        documents: [" z".repeat(60_000)],
      });
      assert.equal(added.tokens, 60_000);
    });

    test("an answer survives a cut connection", async () => {
      const request = {
        prompt: R,
        temperature: 1.5,
        seed: 1,
        max_tokens: 500,
        ignore_eos: true,
        ...OFF,
      };
      const chunks = await api.open(request);
      const first = await take(chunks, 5);
      await relay.stop();
      relay = await startTcpRelay(far, { port: Number(new URL(relay.url).port) });
      assert.equal(
        readReplyText([...first, ...(await Array.fromAsync(chunks))]),
        readReplyText(await api.complete(request)),
      );
      assert.ok(api.logs.some((line) => line.includes("link_down")));
    });

    test("a vanished edge frees its sequences and its links", async () => {
      await take(await api.open({ prompt: R, temperature: 0, max_tokens: 8000, ...OFF }), 2);
      await api.stop();
      await eventually(async () => (await status()).links.length === 0);
      assert.equal((await status()).sequences, 0);
    });

    test("a wrong token is refused, and the edge's log says why", async () => {
      api = await edge({ OUTRIDER_BACKEND_TOKEN: "wrong" });
      assert.equal((await api.attempt({ prompt: R })).status, 503);
      await eventually(() => api.logs.some((line) => line.includes("token does not match")));
    });
  });
}

test("a bad frame is named, and closes its own link alone", async () => {
  const link = await fetch(`${clear.url}/link`, { headers });
  const url = `${clear.url}/link/${link.headers.get("outrider-link-id")}`;
  const body = encodeFrame({
    type: "draft",
    tag: 0,
    at: 0,
    tokens: [1],
    parents: [0],
    chances: [1],
  });
  const refusal = await fetch(url, { method: "POST", headers, body });
  assert.equal(refusal.status, 400);
  assert.match(await refusal.text(), /must be a tree/);
  assert.equal((await fetch(url, { method: "POST", headers, body: "" })).status, 404);
  assert.equal((await fetch(`${clear.url}/healthz`)).status, 200);
});

test("another version of the link is refused by name", async () => {
  const response = await fetch(`${clear.url}/link`, {
    headers: { ...headers, "outrider-link-version": "2" },
  });
  assert.equal(response.status, 400);
  assert.match(await response.text(), /link version 1/);
});
