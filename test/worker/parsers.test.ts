import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { readSettings } from "../../core/config/settings.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { generation } from "../../core/protocol/generation.ts";
import { piecesOf } from "../../core/text/text-pieces.ts";
import { mintToken, readToken } from "../../worker/access/session-token.ts";
import { chatAdapter } from "../../worker/apis/chat/adapter.ts";
import { completionsAdapter } from "../../worker/apis/completions/adapter.ts";
import { checkCombination, planGenerations } from "../../worker/generation/plan.ts";
import { validate } from "../../worker/schema/validate.ts";
import { parseJson } from "../../worker/util/json-body.ts";
import { damaged, withOneValueChanged } from "../support/arbitraries.ts";

const RUNS = { seed: 1, numRuns: 2000 };
const model = { id: "m" };
const shared = {
  model: "m",
  n: 2,
  seed: 1,
  temperature: 1,
  top_p: 1,
  top_k: 3,
  max_tokens: 5,
  stream: true,
  stop: ["\n"],
  logit_bias: { 5: 1 },
  stream_options: { include_usage: true },
  tools: [],
  prediction: { type: "content", content: [{ type: "text", text: 'a "[\\' }] },
  speculation: { drafter: "ngram", max_nodes: 4, min_nodes: 1 },
};
const messages = [{ role: "user", name: "n", content: [{ type: "text", text: "Hi" }] }];

const toRequest = (adapter, body) => adapter.toRequest(validate(adapter.schemas.request, body));

function plannedOrRefused(adapter, bytes) {
  try {
    const request = toRequest(adapter, parseJson(bytes));
    checkCombination(request, bytes.length);
    for (const one of planGenerations(request, model, "tenant", 1)) generation.parse(one);
  } catch (error) {
    assert.ok(error instanceof OutriderError, error);
    assert.ok(error.message.includes(error.param ?? "The body"), error.message);
  }
}

for (const [adapter, request] of [
  [completionsAdapter, { ...shared, prompt: [[1, 2]], logprobs: 1 }],
  [chatAdapter, { ...shared, messages }],
]) {
  const bytesOf = (value) => Buffer.from(JSON.stringify(value));
  test(`a damaged request with ${request.prompt ? "a prompt" : "messages"} is valid on the link, or refused by name`, async () => {
    assert.equal(planGenerations(toRequest(adapter, request), model, "tenant", 1).length, 2);
    const bodies = fc.oneof(damaged(bytesOf(request)), withOneValueChanged(request).map(bytesOf));
    await fc.assert(
      fc.property(bodies, (bytes) => plannedOrRefused(adapter, bytes)),
      RUNS,
    );
  });
}

test("brackets inside strings are no nesting", () => {
  const value = { prompt: '\\"[{'.repeat(200) };
  assert.deepEqual(parseJson(Buffer.from(JSON.stringify(value))), value);
});

test("a damaged session token never names another session or tenant", async () => {
  const signer = { tenant: "ann", key: "PRIVATE-key" };
  const fixed = { learn: undefined, cacheSalt: undefined };
  const holder = { ...signer, session: "s", expiresAt: 2 ** 32, fixed };
  const token = await mintToken(holder);
  assert.deepEqual(await readToken(token, async () => [signer]), holder);
  const property = fc.asyncProperty(damaged(Buffer.from(token)), async (bytes) => {
    const caller = await readToken(Buffer.from(bytes).toString(), async () => [
      signer,
      { tenant: "bob", key: "b" },
    ]);
    if (caller) assert.deepEqual(caller, holder);
  });
  await fc.assert(property, { ...RUNS, numRuns: 500 });
});

test("a bad setting is named, and its value is never quoted", () => {
  for (const [name, value] of [
    ["OUTRIDER_API_KEYS", "secret"],
    ["OUTRIDER_API_KEYS", "a:secret,b:secret"],
    ["OUTRIDER_BACKENDS", "ftp://secret"],
    ["OUTRIDER_DISPATCHERS", "secret"],
  ]) {
    assert.throws(
      () => readSettings({ [name]: value }),
      ({ message }) => message.startsWith(name) && !message.includes("secret"),
    );
  }
  assert.deepEqual(readSettings({ OUTRIDER_API_KEYS: " a:x:y, b:z\n" }).OUTRIDER_API_KEYS, [
    { tenant: "a", key: "x:y" },
    { tenant: "b", key: "z" },
  ]);
});

test("text is cut into whole characters, and none is lost", async () => {
  const texts = fc.string({ unit: fc.constantFrom("a", "\n", "😀") });
  const property = fc.property(texts, fc.integer({ min: 2, max: 9 }), (text, limit) => {
    const pieces = piecesOf(text, limit);
    return (
      pieces.join("") === text && pieces.every((one) => one.isWellFormed() && one.length <= limit)
    );
  });
  await fc.assert(property, RUNS);
});
