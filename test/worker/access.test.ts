import assert from "node:assert/strict";
import { once } from "node:events";
import { request as httpRequest } from "node:http";
import { after, describe, test } from "node:test";
import { backend, caller, EDGE, eventually, OFF, R, stack, user } from "../support/stack.ts";

const one = await backend();
const edge = (variables) => stack({ backend: [one.url], variables });
const KEYS = "ann:key-a,ann:key-a2,bob:key-b,cy:key-c";
const [keyed, keyless, limited] = [
  await edge({
    OUTRIDER_API_KEYS: KEYS,
    OUTRIDER_CORS_ORIGINS: "https://app.example",
    OUTRIDER_CONCURRENT_REQUESTS: "1",
  }),
  await edge({}),
  await edge({ OUTRIDER_API_KEYS: KEYS, OUTRIDER_REQUESTS_PER_MINUTE: "2" }),
];
after(() => Promise.all([keyed, keyless, limited, one].map((part) => part.stop())));
const [ann, bob, cy] = ["key-a", "key-b", "key-c"].map((key) => caller(keyed.url, key));

const sessionCalls = (id) => [
  ["GET", `/v1/sessions/${id}`],
  ["GET", `/v1/sessions/${id}/stream`],
  ["POST", `/v1/sessions/${id}/tokens`],
  ["POST", "/v1/completions", { prompt: R, session: id }],
  ["POST", "/v1/chat/completions", { messages: user(R), session: id }],
  ["DELETE", `/v1/sessions/${id}`],
];
const OTHER_CALLS = [
  ["POST", "/v1/completions", { prompt: R }],
  ["POST", "/v1/sessions"],
  ["POST", "/v1/datastore/documents", { documents: ["a"] }],
  ["GET", "/v1/datastore"],
  ["DELETE", "/v1/datastore"],
  ["GET", "/metrics"],
];

describe("keys", () => {
  test("every route but the public ones needs a right key", async () => {
    for (const key of [undefined, "key-", "key-aa", "ann:key-a"]) {
      for (const call of [...OTHER_CALLS, ...sessionCalls("x"), ["GET", "/v1/models"]]) {
        const { status, body } = await caller(keyed.url, key).call(...call);
        assert.deepEqual([status, body.error.code], [401, "invalid_api_key"], `${key} ${call}`);
      }
    }
    for (const path of ["/", "/healthz", "/health", "/openapi.json"])
      assert.ok((await keyed.send("GET", path)).ok);
    assert.doesNotMatch(keyed.logs.join(), /key-/);
  });

  test("without keys, a foreign Host or Origin is refused", async () => {
    const statusWith = async (headers) => {
      const [response] = await once(
        httpRequest(`${keyless.url}/v1/models`, { headers }).end(),
        "response",
      );
      return response.resume().statusCode;
    };
    const { port } = new URL(keyless.url);
    for (const headers of [{}, { origin: keyless.url }, { host: `localhost:${port}` }]) {
      assert.equal(await statusWith(headers), 200);
    }
    const foreign = [
      { origin: "https://a.example" },
      { origin: "null" },
      { origin: "http://localhost:1" },
      { host: "a.example" },
      { host: `127.0.0.1.example:${port}` },
    ];
    for (const headers of foreign)
      assert.equal(await statusWith(headers), 403, JSON.stringify(headers));
  });

  test("CORS admits the listed origins alone, and lets them read errors", async () => {
    const allowed = async (method, origin) => {
      const headers = { origin, "access-control-request-method": "POST" };
      const response = await keyed.send(method, "/v1/completions", undefined, { headers });
      return response.headers.get("access-control-allow-origin");
    };
    assert.equal(await allowed("OPTIONS", "https://app.example"), "https://app.example");
    assert.equal(await allowed("POST", "https://app.example"), "https://app.example");
    assert.equal(await allowed("OPTIONS", "https://other.example"), null);
  });
});

describe("tenants", () => {
  test("another tenant's session answers exactly as one that never was", async () => {
    const { id } = await ann.ok("POST", "/v1/sessions");
    await ann.complete({ prompt: R, session: id });
    const answers = async (session) => {
      const replies = await Promise.all(sessionCalls(session).map((call) => bob.call(...call)));
      return replies.map(({ status, body }) => [status, body]);
    };
    assert.deepEqual(await answers(id), await answers(`sess_${"0".repeat(32)}`));
    assert.ok((await answers(id)).every(([status]) => status === 404));
    assert.equal(
      (await caller(keyed.url, "key-a2").ok("GET", `/v1/sessions/${id}`)).messages.length,
      2,
    );
  });

  test("one tenant's text changes nothing that another sees", async () => {
    const speculation = { ...EDGE.speculation, max_nodes: 12, learn: false };
    const request = { prompt: "shared prefix", temperature: 0, max_tokens: 30, speculation };
    const view = async (tenant) => {
      const { speculation } = await tenant.complete(request);
      return [speculation, await tenant.ok("GET", "/v1/datastore")];
    };
    const before = await view(cy);
    const { choices, usage } = await ann.complete(request);
    assert.equal(usage.prompt_tokens_details.cached_tokens, 0);
    await ann.ok("POST", "/v1/datastore/documents", { documents: [choices[0].text] });
    await eventually(async () => (await view(ann))[0].steps < before[0].steps);
    assert.deepEqual(await view(cy), before);

    await cy.ok("DELETE", "/v1/datastore");
    assert.ok((await ann.ok("GET", "/v1/datastore")).tokens >= 30);
    const metrics = await (await bob.send("GET", "/metrics")).text();
    assert.doesNotMatch(metrics, /^outrider_(steps_total|dispatcher_wasm_bytes)/m);
  });

  test("the rate limit is per tenant, and says when to come back", async () => {
    const list = (key) => caller(limited.url, key).call("GET", "/v1/models");
    const replies = [
      await list("key-a"),
      await list("key-a2"),
      await list("key-a"),
      await list("key-b"),
    ];
    assert.deepEqual(
      replies.map(({ status }) => status),
      [200, 200, 429, 200],
    );
    assert.ok(Number(replies[2].headers.get("retry-after")) > 1);
  });

  test("the concurrency limit is per tenant, and counts a request once", async () => {
    const held = await ann.open({ prompt: R, temperature: 0, max_tokens: 8000, n: 2, ...OFF });
    await held.next();
    const refused = await ann.attempt({ prompt: R });
    assert.deepEqual([refused.status, refused.headers.get("retry-after")], [429, "1"]);
    await bob.complete({ prompt: R });
    await held.return();
    await eventually(async () => (await ann.attempt({ prompt: R })).status === 200);
  });
});

describe("session tokens", () => {
  const mint = async (body) => {
    const { id } = await ann.ok("POST", "/v1/sessions");
    return ann.ok("POST", `/v1/sessions/${id}/tokens`, body);
  };

  test("a token serves to talk in its own session, and for nothing else", async () => {
    const [{ token, session }, other] = [await mint(), await mint()];
    const browser = caller(keyed.url, token);
    await browser.complete({ prompt: R, session });
    assert.equal((await browser.ok("GET", `/v1/sessions/${session}`)).messages.length, 2);
    const ownButForbidden = [
      ["POST", `/v1/sessions/${session}/tokens`],
      ["DELETE", `/v1/sessions/${session}`],
    ];
    for (const call of [...OTHER_CALLS, ...sessionCalls(other.session), ...ownButForbidden]) {
      assert.equal((await browser.call(...call)).status, 403, String(call));
    }
  });

  test("a token that was altered, or has expired, is refused", async () => {
    const { token, session } = await mint({ ttl_seconds: 1 });
    const read = (secret) => caller(keyed.url, secret).call("GET", `/v1/sessions/${session}`);
    const [header, payload, signature] = token.split(".");
    const claims = { ...JSON.parse(Buffer.from(payload, "base64url")), exp: 2 ** 32 };
    const altered = [header, Buffer.from(JSON.stringify(claims)).toString("base64url"), signature];
    assert.equal((await read(altered.join("."))).status, 401);
    await eventually(async () => /expired/.test((await read(token)).body.error?.message));
  });
});
