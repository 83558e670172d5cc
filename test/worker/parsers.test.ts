import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { readSettings } from "../../core/config/settings.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { generation } from "../../core/protocol/generation.ts";
import { splitText } from "../../core/text/text-pieces.ts";
import { mintToken, readToken } from "../../worker/access/session-token.ts";
import { chatAdapter } from "../../worker/apis/chat/adapter.ts";
import { completionsAdapter } from "../../worker/apis/completions/adapter.ts";
import { messagesAdapter } from "../../worker/apis/messages/adapter.ts";
import { responsesAdapter } from "../../worker/apis/responses/adapter.ts";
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

const parameters = { type: "object", properties: { a: { type: "string" } } };
const tool = { name: "f", description: "d", parameters, strict: true };
const common = { model: "m", seed: 1, temperature: 1, repetition_penalty: 1.1, stream: true };
const agentChat = {
  ...shared,
  messages: [
    ...messages,
    {
      role: "assistant",
      reasoning_content: "r",
      tool_calls: [{ id: "c", function: { name: "f", arguments: "{}" } }],
    },
    { role: "tool", tool_call_id: "c", content: "x" },
  ],
  logit_bias: [[5, false]],
  tools: [{ type: "function", function: tool }],
  tool_choice: { type: "function", function: { name: "f" } },
  response_format: { type: "json_schema", json_schema: { schema: parameters } },
  chat_template_kwargs: { a: 1 },
  reasoning: { effort: "low" },
  stop_token_ids: [1],
};
const agentResponse = {
  ...common,
  instructions: "i",
  input: [
    { role: "user", content: [{ type: "input_text", text: "Hi" }] },
    { type: "reasoning", summary: [{ type: "summary_text", text: "r" }] },
    { type: "function_call", call_id: "c", namespace: "n", name: "f", arguments: "{}" },
    { type: "function_call_output", call_id: "c", output: "x" },
  ],
  tools: [
    { type: "namespace", name: "n", tools: [{ type: "function", ...tool }] },
    { type: "custom", name: "g", format: { type: "grammar", definition: "d" } },
    { type: "web_search" },
  ],
  tool_choice: { type: "allowed_tools", mode: "auto", tools: [{ type: "custom", name: "g" }] },
  text: { format: { type: "json_schema", schema: parameters } },
};
const agentMessage = {
  ...common,
  system: [{ type: "text", text: "s" }],
  messages: [
    {
      role: "assistant",
      content: [
        { type: "thinking", thinking: "r" },
        { type: "tool_use", id: "c", name: "f", input: {} },
      ],
    },
    { role: "user", content: [{ type: "tool_result", tool_use_id: "c", content: "x" }] },
  ],
  tools: [{ name: "f", input_schema: parameters }, { type: "web_search_20250305" }],
  tool_choice: { type: "tool", name: "f" },
  thinking: { type: "enabled", budget_tokens: 1024 },
  stop_sequences: ["x"],
};

const toRequest = (adapter, body) => adapter.toRequest(validate(adapter.schemas.request, body));

async function plannedOrRefused(adapter, bytes) {
  try {
    const request = await toRequest(adapter, parseJson(bytes));
    checkCombination(request, bytes.length);
    for (const one of planGenerations(request, model, "tenant", 1)) generation.parse(one);
  } catch (error) {
    assert.ok(error instanceof OutriderError, error);
    assert.ok(error.message.includes(error.param ?? "The body"), error.message);
  }
}

for (const [name, adapter, request, numRuns = RUNS.numRuns] of [
  ["a prompt", completionsAdapter, { ...shared, prompt: [[1, 2]], logprobs: 1 }],
  ["messages", chatAdapter, { ...shared, messages }],
  ["tools", chatAdapter, agentChat, 600],
  ["input items", responsesAdapter, agentResponse, 600],
  ["content blocks", messagesAdapter, agentMessage, 600],
]) {
  const bytesOf = (value) => Buffer.from(JSON.stringify(value));
  test(`a damaged request with ${name} is valid on the link, or refused by name`, async () => {
    const planned = planGenerations(await toRequest(adapter, request), model, "tenant", 1);
    assert.equal(planned.length, request.n ?? 1);
    const bodies = fc.oneof(damaged(bytesOf(request)), withOneValueChanged(request).map(bytesOf));
    await fc.assert(
      fc.asyncProperty(bodies, (bytes) => plannedOrRefused(adapter, bytes)),
      { ...RUNS, numRuns },
    );
  });
}

test("other servers' spellings give the same request as ours", () => {
  const read = (fields) => toRequest(chatAdapter, { messages, ...fields });
  const withCall = (called) => ({
    messages: [{ role: "assistant", tool_calls: [{ function: { name: "f", ...called } }] }],
  });
  for (const [theirs, ours] of [
    [{ seed: -1, max_tokens: -1, logprobs: 0, response_format: {}, unheard_of: null }, {}],
    [{ cache_prompt: true, priority: 3, mirostat: 0, mirostat_tau: 5, grammar: "" }, {}],
    [{ repeat_penalty: 1.1, repeat_last_n: 0 }, {}],
    [{ repeat_penalty: 1.1, repeat_last_n: -1 }, { repetition_penalty: 1.1 }],
    [{ n_predict: 7 }, { max_tokens: 7 }],
    [{ min_tokens: 7, ignore_eos: true }, { ignore_eos: true }],
    [
      {
        logit_bias: [
          [5, false],
          [6, 1.5],
        ],
      },
      { logit_bias: { 5: -100, 6: 1.5 } },
    ],
    [{ no_stop_trim: true }, { include_stop_str_in_output: true }],
    [{ extra_key: "s" }, { cache_salt: "s" }],
    [{ reasoning_format: "none" }, { separate_reasoning: false }],
    [{ documents: [{ text: "d" }] }, { chat_template_kwargs: { documents: [{ text: "d" }] } }],
    [{ messages: [{ role: "user", name: "n", content: ["Hi"] }] }, {}],
    [withCall({ arguments: { a: 1 } }), withCall({ arguments: '{"a":1}' })],
    [withCall({ arguments: "" }), withCall({})],
  ]) {
    assert.deepEqual(read(theirs), read(ours), JSON.stringify(theirs));
    if (Object.keys(ours).length > 0) assert.notDeepEqual(read(ours), read({}));
  }
});

test("a schema keeps the order of its keys, and one named __proto__", () => {
  const json = '{"properties":{"z":{},"__proto__":{},"a":{}}}';
  const tools = [{ function: { name: "f", parameters: JSON.parse(json) } }];
  assert.equal(toRequest(chatAdapter, { messages, tools }).options.tools[0].parameters, json);
});

test("a suffix counts once for each prompt of a batch", () => {
  const suffix = "é".repeat(2 ** 16);
  const check = (prompts) => {
    const request = toRequest(completionsAdapter, { prompt: new Array(prompts).fill("a"), suffix });
    checkCombination(request, 2 ** 18);
  };
  check(64);
  assert.throws(() => check(65), { code: "invalid_request", param: "suffix" });
});

test("a schema in the wrong place is refused, and not read as any object", () => {
  const read = (response_format) => toRequest(chatAdapter, { messages, response_format });
  for (const format of [
    { type: "json_schema", json_schema: parameters },
    { type: "json_schema", json_schema: { name: "a", parameters } },
    { type: "json_schema", json_schema: { name: "a" }, schema: parameters },
    { type: "json_object", json_schema: { schema: parameters } },
  ]) {
    assert.throws(() => read(format), { param: "response_format", message: /json_schema\.schema/ });
  }
  const { options } = read({ type: "json_schema", json_schema: { name: "a" } });
  assert.deepEqual(options.responseFormat, { type: "json_object" });
});

test("calls in any message but an assistant's are refused", () => {
  const read = (role, tool_calls) =>
    toRequest(chatAdapter, { messages: [{ role, content: "", tool_calls }] });
  for (const role of ["system", "user", "tool"]) {
    read(role, []);
    assert.throws(() => read(role, [{ function: { name: "f" } }]), {
      param: "messages[0].tool_calls",
    });
  }
});

test("a chat's prompt_cache_key that is not text is ignored, as in release 0.1", () => {
  const read = (prompt_cache_key) => toRequest(chatAdapter, { messages, prompt_cache_key });
  assert.deepEqual([read(42).cacheKey, read("42").cacheKey], [undefined, "42"]);
});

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
    const pieces = splitText(text, limit);
    return (
      pieces.join("") === text && pieces.every((one) => one.isWellFormed() && one.length <= limit)
    );
  });
  await fc.assert(property, RUNS);
});
