import assert from "node:assert/strict";
import { after, test } from "node:test";
import { createOpenAI } from "@ai-sdk/openai";
import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import { generateText, streamText } from "ai";
import { Ajv2020 } from "ajv/dist/2020.js";
import OpenAI from "openai";
import { caller, eventually, ON, R, stack, user } from "../support/stack.ts";

const api = await stack();
after(api.stop);

const settings = { baseURL: `${api.url}/v1`, apiKey: "unused" };
const openai = new OpenAI({ ...settings, maxRetries: 0 });
const shared = { model: "tiny", temperature: 0, max_tokens: 4 };

test("the openai package lists models, completes and streams", async () => {
  assert.deepEqual(
    (await openai.models.list()).data.map(({ id }) => id),
    ["tiny"],
  );
  assert.equal((await openai.models.retrieve("tiny")).id, "tiny");
  assert.equal(
    (await openai.completions.create({ ...shared, prompt: R })).choices[0].text,
    " c d e f",
  );
  const chunks = await Array.fromAsync(
    await openai.completions.create({ ...shared, prompt: R, stream: true }),
  );
  assert.equal(chunks.map(({ choices }) => choices[0].text).join(""), " c d e f");
});

test("the openai package assembles a streamed chat completion", async () => {
  const request = { ...shared, ...ON, messages: user(R), n: 2, logprobs: true };
  const { choices } = await openai.chat.completions.stream(request).finalChatCompletion();
  assert.equal(choices.length, 2);
  for (const { message, finish_reason, logprobs } of choices) {
    assert.deepEqual(
      [message.role, message.content, finish_reason],
      ["assistant", " a b c d", "length"],
    );
    assert.equal(logprobs.content.length, 4);
  }
  await openai.chat.completions.create({
    ...shared,
    messages: [choices[0].message, ...user("On")],
  });
});

test("the openai package gets typed errors, with the request's id", async () => {
  const error = await openai.completions.create({ ...shared, prompt: R, top_p: 9 }).catch((e) => e);
  assert.ok(error instanceof OpenAI.BadRequestError);
  assert.equal(error.param, "top_p");
  assert.ok(error.requestID.startsWith("req_"));
});

test("Vercel's AI SDK generates and streams, through both of its providers", async () => {
  const compatible = createOpenAICompatible({ ...settings, name: "outrider", includeUsage: true });
  for (const model of [createOpenAI(settings).chat("tiny"), compatible.chatModel("tiny")]) {
    const request = { model, prompt: R, temperature: 0, maxOutputTokens: 4, maxRetries: 0 };
    const { text, usage, finishReason } = await generateText(request);
    assert.deepEqual([text, usage.outputTokens, finishReason], [" a b c d", 4, "length"]);
    const stream = streamText(request);
    assert.equal((await Array.fromAsync(stream.textStream)).join(""), " a b c d");
    assert.equal((await stream.usage).outputTokens, 4);
  }
});

test("/openapi.json describes what is accepted and what is sent", async (t) => {
  const { paths } = await api.ok("GET", "/openapi.json");
  const ajv = new Ajv2020({ strict: false });
  const fits = (content, value, type = "application/json") =>
    ajv.validate(content[type].schema, value);
  for (const [path, input] of [
    ["/v1/completions", { prompt: [1], logprobs: 2 }],
    ["/v1/chat/completions", { messages: user(R), logprobs: true }],
  ]) {
    const { requestBody, responses } = paths[path].post;
    const request = { ...shared, ...input, stop: null };
    assert.ok(fits(requestBody.content, request), ajv.errorsText());
    for (const bad of [
      {},
      { ...request, n: 0 },
      { ...request, tools: [{}] },
      { ...request, other: 1 },
    ]) {
      assert.ok(!fits(requestBody.content, bad), JSON.stringify(bad));
      assert.ok(fits(responses.default.content, (await api.call("POST", path, bad)).body));
    }
    assert.ok(fits(responses[200].content, await api.complete(request)), ajv.errorsText());
    for (const chunk of await api.stream({ ...request, stream_options: { include_usage: true } })) {
      assert.ok(fits(responses[200].content, chunk, "text/event-stream"), ajv.errorsText());
    }
  }

  // The admin's routes need a server that has keys.
  const variables = { OUTRIDER_API_KEYS: "ann:key", OUTRIDER_ADMIN_KEY: "admin" };
  const keyed = await stack({ variables });
  t.after(keyed.stop);
  const [ann, admin] = [caller(keyed.url, "key"), caller(keyed.url, "admin")];
  const session = await ann.ok("POST", "/v1/sessions");
  const key = await admin.ok("POST", "/admin/keys", { tenant: "bob" });
  const bodies = {
    "post /v1/datastore/documents": { documents: ["a"] },
    "post /v1/tickets": { path: `/v1/sessions/${session.id}/device` },
    "post /v1/responses": { input: R, max_output_tokens: 2 },
    "post /v1/messages": { messages: user(R), max_tokens: 2 },
    "post /v1/messages/count_tokens": { messages: user(R) },
    "post /tokenize": { prompt: R },
    "post /detokenize": { tokens: [1] },
    "post /admin/keys": { tenant: "bob" },
  };
  const response = await ann.ok("POST", "/v1/responses", bodies["post /v1/responses"]);
  for (const [path, methods] of Object.entries(paths).reverse()) {
    for (const [method, { responses }] of Object.entries(methods)) {
      if (!responses[200]?.content["application/json"] || path.endsWith("completions")) continue;
      const item = path.startsWith("/v1/responses") ? response : session;
      const [client, { id }] = path.startsWith("/admin/") ? [admin, key] : [ann, item];
      const url = path.replace("{id}", id).replace("{model}", "tiny");
      const body = await client.ok(method.toUpperCase(), url, bodies[`${method} ${path}`]);
      assert.ok(fits(responses[200].content, body), `${method} ${path}: ${ajv.errorsText()}`);
    }
  }
});

test("/metrics counts what the replies report", async () => {
  const read = async () => {
    const lines = (await (await api.send("GET", "/metrics")).text()).trim().split("\n");
    for (const line of lines)
      assert.match(line, /^(# (HELP|TYPE) .*|outrider_\w+\{.*\} [\d.e-]+)$/);
    return (name) =>
      lines
        .filter((line) => line.startsWith(`outrider_${name}{`))
        .reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
  };
  const before = await read();
  const { speculation } = await api.complete({ ...shared, ...ON, prompt: R, max_tokens: 30 });
  await eventually(async () => (await read())("answers_total") > before("answers_total"));
  const now = await read();
  for (const name of ["steps", "drafted", "accepted"]) {
    assert.equal(now(`${name}_total`) - before(`${name}_total`), speculation[name]);
  }
  assert.equal(
    now("time_to_first_token_seconds_count") - before("time_to_first_token_seconds_count"),
    1,
  );
  assert.equal(now("backend_up"), 1);
  assert.ok(now("datastore_tokens") > 0);
});
