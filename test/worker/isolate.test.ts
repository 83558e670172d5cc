import assert from "node:assert/strict";
import { once } from "node:events";
import { request as httpRequest } from "node:http";
import { after, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { deployment } from "../support/deployment.ts";
import { range } from "../support/random.ts";
import { backend, caller, eventually, R } from "../support/stack.ts";

const one = await backend();
const KEYS = { OUTRIDER_API_KEYS: "ann:key" };
const edge = await deployment({ variables: { ...KEYS, OUTRIDER_BACKENDS: one.url } });
after(() => Promise.all([edge.stop(), one.stop()]));
const [ann, nobody] = [caller(edge.url, "key"), caller(edge.url)];

describe("callers with no key", () => {
  for (const [framing, headers] of Object.entries({
    "a stated length": { "content-length": 2 ** 23 },
    chunks: { "transfer-encoding": "chunked" },
  })) {
    test(`a large body with ${framing} is refused unread`, async () => {
      for (const path of ["/v1/completions", "/admin/keys", "/healthz", "/none"]) {
        const { bodyBytes } = await edge.measure(async () => {
          const request = httpRequest(edge.url + path, { method: "POST", headers, agent: false });
          request.on("error", () => {}).end(Buffer.alloc(2 ** 23));
          // The server may close the connection under a client that is still sending.
          await once(request, "response").catch(() => {});
          request.destroy();
        });
        assert.ok(bodyBytes <= 2 ** 18, `${path} read ${bodyBytes} bytes`);
      }
    });
  }

  test("an ordinary request is still told why it is refused", async () => {
    for (const _ of range(5))
      assert.equal((await nobody.attempt({ prompt: "a".repeat(50_000) })).status, 401);
  });

  test("polls of health and models share one object call a second", async () => {
    const startedAt = Date.now();
    const { calls } = await edge.measure(async () => {
      for (const _ of range(5)) {
        const polls = range(10).flatMap(() => [
          nobody.ok("GET", "/healthz"),
          ann.ok("GET", "/v1/models"),
        ]);
        await Promise.all(polls);
      }
    });
    const count = calls("Dispatcher.backends");
    assert.ok(count <= 1 + (Date.now() - startedAt) / 1000, `${count} calls`);
  });
});

describe("objects that fail", () => {
  test("health, models and completions outlast the catalog's object", async (t) => {
    await nobody.ok("GET", "/healthz");
    await edge.inject(t, { fail: ["Dispatcher.backends"] });
    await sleep(5100); // Past the age at which a completion asks again.
    const { calls } = await edge.measure(async () => {
      await ann.complete({ prompt: R });
      await nobody.ok("GET", "/healthz");
      assert.equal((await ann.ok("GET", "/v1/models")).data[0].id, "tiny");
    });
    assert.ok(calls("Dispatcher.backends") > 0);
    await eventually(() =>
      edge.logs.some((line) => /object_unreachable.*backends failed/.test(line)),
    );
  });

  test("an overloaded object gives 429, a restarting one 503, and the log has the cause", async (t) => {
    for (const [flags, status] of [
      [{ overloaded: true, retryable: true }, 429],
      [{ retryable: true }, 503],
      [{ retryable: false }, 500],
    ]) {
      await edge.inject(t, { fail: ["Session.create"], flags });
      const reply = await ann.call("POST", "/v1/sessions");
      assert.equal(reply.status, status);
      const cause = new RegExp(`${reply.headers.get("x-request-id")}.*Session.create failed`);
      await eventually(() => edge.logs.some((line) => cause.test(line)));
    }
  });
});

test("a backend's URL that is unfit for Cloudflare is named in the log, and explained in the 503", async (t) => {
  const unfit = {
    "wss://192.0.2.1": /IP address/,
    "https://[2001:db8::1]": /IP address/,
    "wss://some-words.trycloudflare.com": /named tunnel/,
    "http://gpu.example": /unencrypted/,
  };
  const fit = ["wss://fit.example", "http://127.0.0.1:8788"];
  const misled = await deployment({
    variables: {
      ...KEYS,
      OUTRIDER_BACKEND_TOKEN: "token",
      OUTRIDER_BACKENDS: [...Object.keys(unfit), ...fit].join(),
    },
    // Every fetch ends here, and none reaches the network.
    isolates: [{ outbound: () => new Response("refused", { status: 403 }) }],
  });
  t.after(misled.stop);
  const { status, body } = await caller(misled.url, "key").attempt({ prompt: R });
  assert.equal(status, 503);
  assert.match(body.error.message, /IP address/);
  await eventually(() => misled.logs.some((line) => line.includes('"status":503')));
  const reports = misled.logs
    .filter((line) => line.includes("backend_url_unfit"))
    .map((line) => JSON.parse(line));
  assert.deepEqual(
    reports.map(({ backend }) => backend),
    Object.keys(unfit).map((url) => new URL(url).host),
  );
  for (const [i, problem] of Object.values(unfit).entries())
    assert.match(reports[i].problem, problem);
});

for (const scheme of ["http", "ws"]) {
  test(`with a private network bound, the ${scheme} link goes through it and nowhere else`, async (t) => {
    const bound = await deployment({
      variables: { ...KEYS, OUTRIDER_BACKENDS: `${scheme}://localhost:1` },
      bindings: { BACKEND_NETWORK: { type: "external", address: new URL(one.url).host, http: {} } },
      isolates: [{ outbound: () => new Response("refused", { status: 403 }) }],
    });
    t.after(bound.stop);
    const { choices } = await caller(bound.url, "key").complete({
      prompt: R,
      temperature: 0,
      max_tokens: 2,
    });
    assert.equal(choices[0].text, " c d");
  });
}
