import assert from "node:assert/strict";
import { after, test } from "node:test";
import { chatRequest } from "../../worker/apis/chat/schema.ts";
import { completionRequest } from "../../worker/apis/completions/schema.ts";
import { R, stack, user } from "../support/stack.ts";

const api = await stack();
after(api.stop);

const text = { prompt: R, max_tokens: 1 };
const chat = { messages: user("Hi"), max_tokens: 1 };
const image = { type: "image_url", image_url: { url: "data:," } };

const tool = { type: "function", function: { name: "f" } };

const REFUSALS = [
  [{}, "prompt", /is required/],
  [{ prompt: 5 }, "prompt", /expected text/],
  [{ prompt: [1, "a"] }, /^prompt/, /expected/],
  [{ prompt: [9999] }, "prompt", /9999 is not among/],
  [{ ...text, temperature: 3 }, "temperature", /<=2/],
  [{ ...text, temperature: "hot" }, "temperature", /expected number/],
  [{ ...text, max_tokens: -2 }, "max_tokens", />=0/],
  [{ ...text, max_tokens: 1.5 }, "max_tokens", /int/],
  [{ ...text, seed: 0.5 }, "seed", /whole/],
  [{ ...text, n: 129 }, "n", /128/],
  [{ prompt: ["a", "b"], n: 65 }, "n", /128 choices/],
  [{ ...text, stop: new Array(17).fill("x") }, "stop", /16/],
  [{ ...text, stop: [1] }, "stop[0]", /expected string/],
  [{ ...text, logit_bias: { cat: 1 } }, "logit_bias.cat", /token id/],
  [{ ...text, logit_bias: { 5: 101 } }, "logit_bias.5", /100/],
  [{ ...text, logit_bias: { 9999: 1 } }, "logit_bias", /not among/],
  [{ ...text, temprature: 1 }, "temprature", /not a known field/],
  [{ ...text, suffix: "end" }, "suffix", /suffix/],
  [{ ...text, best_of: 2 }, "best_of", /not supported/],
  [{ ...text, speculation: { max_nodes: 999 } }, "speculation.max_nodes", /128/],
  [{ ...text, speculation: { drafter: "oracle" } }, "speculation.drafter", /"ngram"/],
  [{ ...text, speculation: { drafter: "model" } }, "speculation.drafter", /has no draft model/],
  [{ ...text, speculation: { nodes: 4 } }, "speculation.nodes", /not a known field/],
  [{ ...text, prediction: { type: "content" } }, "prediction.content", /is required/],
  [
    { ...text, prediction: { type: "content", content: "a".repeat(3e5) } },
    "prediction.content",
    /262144/,
  ],
  [{ messages: [] }, "messages", />=1/],
  [{ messages: [{ role: "user" }] }, "messages[0].content", /is required/],
  [{ messages: [{ role: "king", content: "" }] }, "messages[0].role", /"user"/],
  [
    { messages: [{ role: "function", content: "" }] },
    "messages[0].role",
    /"function" is not supported/,
  ],
  [{ messages: user([image]) }, "messages[0].content[0].type", /"image_url" is not supported/],
  [{ ...text, tools: [tool] }, "tools", /not supported/],
  [{ ...chat, tools: [{ type: "function" }] }, "tools[0].function", /is required/],
  [{ ...chat, tools: [{ type: "custom" }] }, "tools[0].type", /"custom" is not supported/],
  [{ ...chat, tools: [tool, tool] }, "tools", /two are named "f"/],
  [
    { ...chat, tools: [{ function: { name: "f", parameters: [] } }] },
    "tools[0].function.parameters",
    /expected an object/,
  ],
  [{ ...chat, tool_choice: "required" }, "tool_choice", /no function tool/],
  [{ ...chat, tool_choice: "always" }, "tool_choice", /"required"/],
  [
    { ...chat, tools: [tool], tool_choice: { type: "function", function: { name: "g" } } },
    "tool_choice",
    /"g" is not among/,
  ],
  [
    { ...chat, response_format: { type: "structural_tag" } },
    "response_format.type",
    /not supported/,
  ],
  [{ ...chat, response_format: { type: "yaml" } }, "response_format.type", /json_schema/],
  [
    { ...chat, response_format: { type: "json_schema" } },
    "response_format.json_schema",
    /required/,
  ],
  [
    {
      ...chat,
      response_format: { type: "json_schema", json_schema: { schema: { title: "a".repeat(7e4) } } },
    },
    "response_format.json_schema.schema",
    /65536/,
  ],
  [
    { ...chat, response_format: { type: "json_object" }, regex: "a" },
    "regex",
    /with response_format/,
  ],
  [{ ...chat, grammar: 'root ::= "a"' }, "grammar", /GBNF/],
  [{ ...chat, reasoning_effort: "great" }, "reasoning_effort", /"high"/],
  [{ ...chat, continue_final_message: true }, "continue_final_message", /assistant/],
  [{ ...chat, repeat_penalty: 1.1, repeat_last_n: 64 }, "repeat_last_n", /whole context/],
  [{ ...chat, min_tokens: 5 }, "min_tokens", /not supported/],
  [{ ...chat, mirostat: 2 }, "mirostat", /not supported/],
  [{ ...chat, chat_template: "{{ x }}" }, "chat_template", /not supported/],
  [{ ...chat, top_logprobs: 2 }, "top_logprobs", /needs logprobs/],
];

for (const [request, param, message] of REFUSALS) {
  test(`${JSON.stringify(request).slice(0, 100)} is refused by name`, async () => {
    const { status, body } = await api.attempt(request);
    assert.deepEqual([status, body.error?.type], [400, "invalid_request_error"]);
    assert[param instanceof RegExp ? "match" : "equal"](body.error.param, param);
    assert.match(body.error.message, message);
    assert.ok(body.error.message.includes(body.error.param));
  });
}

test("every optional field may be null", async () => {
  for (const [schema, request] of [
    [completionRequest, text],
    [chatRequest, chat],
  ]) {
    const nulls = Object.fromEntries(Object.keys(schema.shape).map((name) => [name, null]));
    assert.equal((await api.complete({ ...nulls, ...request })).choices.length, 1);
  }
});

test("harmless fields, and features that are switched off, are accepted", async () => {
  const harmless = { user: "u", store: false, metadata: { a: "b" }, service_tier: "auto" };
  const off = { tools: [], tool_choice: "none", response_format: { type: "text" } };
  const echoed = {
    role: "assistant",
    content: "Hi",
    refusal: null,
    annotations: [],
    tool_calls: [],
  };
  const reply = await api.complete({
    ...chat,
    ...harmless,
    ...off,
    messages: [echoed, ...user("")],
  });
  assert.equal(reply.usage.completion_tokens, 1);
});

test("half a surrogate pair becomes U+FFFD", async () => {
  const { choices } = await api.complete({ prompt: "a\ud83d", echo: true, max_tokens: 0 });
  assert.equal(choices[0].text, "a\uFFFD");
});

test("a body that cannot be read is refused with its cause, and the server carries on", async () => {
  const cases = [
    ['{"prompt": "a"', 400, /not valid JSON/],
    ["[]", 400, /must be an object/],
    [Buffer.from('{"prompt":"\xff"}', "latin1"), 400, /UTF-8/],
    ["[".repeat(100_000), 400, /nested/],
    [`[${"{},".repeat(200_000)}{}]`, 413, /objects, arrays and fields/],
    [JSON.stringify({ prompt: "a".repeat(5e6) }), 413, /over 4194304 bytes/],
  ];
  for (const [body, expected, message] of cases) {
    const reply = await api.call("POST", "/v1/completions", body);
    assert.equal(reply.status, expected);
    assert.match(reply.body.error.message, message);
  }
  await api.complete(text);
});

test("an unknown model, route or method gets an error in OpenAI's shape", async () => {
  const model = await api.attempt({ ...text, model: "gpt-4" });
  assert.deepEqual([model.status, model.body.error.code], [404, "model_not_found"]);
  assert.match(model.body.error.message, /has: tiny/);
  assert.equal((await api.call("GET", "/v1/embeddings")).body.error.code, "not_found");
  for (const [path, meant] of [
    ["/chat/completions", "/v1/chat/completions"],
    ["/v1/v1/messages", "/v1/messages"],
  ]) {
    const { status, body } = await api.call("POST", path, chat);
    assert.deepEqual([status, body.error.message.includes(`Use ${meant}:`)], [404, true]);
  }
  const method = await api.call("GET", "/v1/completions");
  assert.deepEqual([method.status, method.headers.get("allow")], [405, "POST"]);
  assert.match(method.headers.get("x-request-id"), /^req_/);
});
