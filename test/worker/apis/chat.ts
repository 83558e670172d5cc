import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { collectMessage } from "../../../sdk/index.ts";
import { checkOpenAi } from "../../support/openai-schema.ts";
import { caller, events, OFF, ON, take, user } from "../../support/stack.ts";
import {
  api,
  CHAT_TOOLS,
  call,
  crashEdge,
  greedy,
  model,
  PLACE,
  THOUGHT_AND_CALLS,
  tokenizer,
} from "./setup.ts";

const ask = { ...greedy, messages: user("Weather?"), tools: CHAT_TOOLS };
const listCalls = ({ tool_calls }) => tool_calls.map(({ function: f }) => [f.name, f.arguments]);
const withoutIds = (message) => ({
  ...message,
  tool_calls: message.tool_calls && listCalls(message),
});
const answer = async (request) =>
  checkOpenAi("CreateChatCompletionResponse", await api.complete(request)).choices[0];

describe("chat", () => {
  test("reasoning, content and calls are the same streamed or not, with drafts or none", async () => {
    model.say(THOUGHT_AND_CALLS);
    const { message, finish_reason } = await answer({ ...ask, ...OFF });
    assert.deepEqual(withoutIds(message), {
      role: "assistant",
      content: "Let me look.",
      refusal: null,
      reasoning_content: "Two cities.",
      tool_calls: [
        ["weather", '{"city": "Oslo"}'],
        ["weather", '{"city": "Bergen", "n": 12345678901234567890}'],
      ],
    });
    assert.equal(finish_reason, "tool_calls");

    const prediction = { type: "content", content: THOUGHT_AND_CALLS };
    const stream_options = { include_usage: true };
    const chunks = await api.stream({ ...ask, ...ON, prediction, stream_options });
    assert.deepEqual(withoutIds(collectMessage(chunks)), withoutIds(message));
    const { usage, speculation } = chunks.at(-1);
    assert.ok(speculation.steps < usage.completion_tokens / 3, JSON.stringify(speculation));
    assert.ok(usage.completion_tokens_details.reasoning_tokens > 0);
    for (const chunk of chunks) {
      const { delta = {} } =
        checkOpenAi("CreateChatCompletionStreamResponse", chunk).choices[0] ?? {};
      assert.ok(Object.values(delta).flat().filter(Boolean).length <= 1, JSON.stringify(delta));
    }
  });

  test("a trace says what each token added, on the first chunk of its step", async () => {
    model.say(THOUGHT_AND_CALLS);
    const prediction = { type: "content", content: THOUGHT_AND_CALLS };
    const chunks = await api.stream({
      ...ask,
      prediction,
      speculation: { ...ON.speculation, trace: true },
    });
    const tokens = chunks.flatMap(({ trace }) => trace?.tokens ?? []);
    const join = (field) => tokens.map((token) => token[field] ?? "").join("");
    const { content, reasoning_content, tool_calls } = collectMessage(chunks);
    assert.deepEqual(
      [join("text"), join("reasoning"), join("arguments")],
      [content, reasoning_content, tool_calls.map((one) => one.function.arguments).join("")],
    );
    assert.ok(tokens.some((token) => token.arguments && token.source !== "target"));
  });

  test("every call of every choice has an id of its own, and an answer of calls has null content", async () => {
    model.say(call("weather", '{"city": "Oslo"}') + call("time", "{}"));
    const { choices } = await api.complete({ ...ask, n: 2 });
    const ids = choices.flatMap(({ message }) => message.tool_calls.map(({ id }) => id));
    assert.equal(new Set(ids).size, 4);
    assert.equal(choices[0].message.content, null);
  });

  test("tools, earlier calls, results and reasoning reach the template", async () => {
    model.say(THOUGHT_AND_CALLS);
    const { message } = await answer(ask);
    const results = message.tool_calls.map(({ id }, i) => ({
      role: "tool",
      tool_call_id: id,
      content: [{ type: "text", text: `RESULT-${i}` }],
    }));
    model.say("Cold.");
    await answer({ ...ask, messages: [...ask.messages, message, ...results] });
    assert.match(
      model.prompt,
      /The weather now.*Two cities\..*"Oslo".*"Bergen".*RESULT-0.*RESULT-1/s,
    );
  });

  test("tool_choice and parallel_tool_calls decide which calls come back", async () => {
    model.say(call("weather", '{"city": "Oslo"}') + call("time", "{}"));
    const names = async (more) =>
      (await answer({ ...ask, ...more })).message.tool_calls?.map((one) => one.function.name);
    assert.deepEqual(await names({}), ["weather", "time"]);
    assert.deepEqual(await names({ parallel_tool_calls: false }), ["weather"]);
    assert.equal(await names({ tool_choice: "none" }), undefined);

    model.say("I would rather not.");
    const time = { type: "function", function: { name: "time" } };
    const one = { parallel_tool_calls: false };
    assert.deepEqual(await names({ ...one, tool_choice: time }), ["time"]);
    const allowed = { type: "allowed_tools", allowed_tools: { mode: "required", tools: [time] } };
    assert.deepEqual(await names({ ...one, tool_choice: allowed }), ["time"]);
    assert.deepEqual(await names({ ...one, tools: CHAT_TOOLS.slice(1), tool_choice: "required" }), [
      "time",
    ]);
  });

  test("a call that the token limit cuts off ends with length", async () => {
    const json = `{"city": "${"Llanfair".repeat(40)}"}`;
    model.say(call("weather", json));
    const { message, finish_reason } = await answer({ ...ask, max_tokens: 90 });
    const sent = message.tool_calls[0].function.arguments;
    assert.equal(finish_reason, "length");
    assert.ok(sent.length > 10 && sent.length < json.length && json.startsWith(sent), sent);
  });

  test("each server's way to constrain an answer is honoured", async () => {
    model.say("No.");
    const schema = { const: { ok: true } };
    for (const [fields, pattern] of [
      [{ response_format: { type: "json_schema", json_schema: { name: "a", schema } } }],
      [{ response_format: { type: "json_object", schema } }],
      [{ response_format: { type: "json_object" }, max_tokens: 8 }, /^\s*\{/],
      [{ structured_outputs: { json: JSON.stringify(schema) } }],
      [{ guided_json: schema }],
      [{ json_schema: schema }],
      [{ guided_choice: ["a.b (c)/d", "a.b (c)/d"] }, /^a\.b \(c\)\/d$/],
      [{ regex: "[xy]{3}" }, /^[xy]{3}$/],
      [{ structured_outputs: { grammar: 'start: "yes"' } }, /^yes$/],
    ]) {
      const request = { ...greedy, messages: user("?"), reasoning_effort: "none", max_tokens: 40 };
      const { message } = await answer({ ...request, ...fields });
      if (pattern) assert.match(message.content, pattern);
      else assert.deepEqual(JSON.parse(message.content), schema.const);
    }
  });

  test("each server's way to switch reasoning off reaches the template", async () => {
    model.say("Hi.");
    const promptWith = async (fields) => {
      await answer({ ...greedy, messages: user("?"), ...fields });
      return model.prompt;
    };
    const plain = await promptWith({});
    const off = await promptWith({ chat_template_kwargs: { enable_thinking: false } });
    assert.notEqual(off, plain);
    assert.equal(await promptWith({ chat_template_kwargs: {} }), plain);
    for (const fields of [
      { reasoning_effort: "none" },
      { reasoning: { enabled: false } },
      { thinking: { type: "disabled" } },
      { enable_thinking: false },
    ])
      assert.equal(await promptWith(fields), off);
  });

  test("a last assistant message is continued, if the request or the message says so", async () => {
    model.say(" 4.");
    const started = { role: "assistant", content: "It is" };
    for (const fields of [
      {
        messages: [...user("2+2?"), started],
        continue_final_message: true,
        add_generation_prompt: false,
      },
      { messages: [...user("2+2?"), { ...started, prefix: true }] },
    ]) {
      assert.equal((await answer({ ...greedy, ...fields })).message.content, " 4.");
      assert.ok(model.prompt.endsWith("It is"), model.prompt);
    }
  });

  test("/tokenize gives the prompt that a request gets, and /detokenize its text", async () => {
    model.say("Hi.");
    const { usage } = await api.complete(ask);
    const { tokens, count } = await api.ok("POST", "/tokenize", {
      messages: ask.messages,
      tools: ask.tools,
    });
    assert.deepEqual([count, tokens.length], [usage.prompt_tokens, usage.prompt_tokens]);
    assert.deepEqual(await api.ok("POST", "/detokenize", { tokens }), { prompt: model.prompt });

    const { eos_token } = await api.ok("GET", "/tokenizer_info");
    const eos = await api.ok("POST", "/tokenize", { prompt: eos_token, add_special_tokens: false });
    assert.equal(eos.count, 1);
    assert.equal(
      (await api.ok("POST", "/tokenize", { prompt: "", add_special_tokens: false })).count,
      0,
    );
    const { status, body } = await api.call("POST", "/detokenize", { tokens: [999_999] });
    assert.deepEqual([status, body.error.param], [400, "tokens"]);
  });

  test("a tenant that floods /tokenize is refused, and another is still served", async (t) => {
    const held = Promise.withResolvers();
    t.mock.method(tokenizer, "encodePrompt", async ({ text }) =>
      text === "hold" ? held.promise : [1],
    );
    const flood = Array.from({ length: 129 }, () =>
      api.call("POST", "/tokenize", { prompt: "hold" }),
    );
    assert.equal((await Promise.race(flood)).status, 429);
    const other = await caller(api.url, "bob-key").call("POST", "/tokenize", { prompt: "a" });
    held.resolve([1]);
    const served = (await Promise.all(flood)).filter(({ status }) => status === 200);
    assert.deepEqual([other.status, served.length], [200, 128]);
  });
});

describe("a session", () => {
  test("keeps reasoning and calls under their ids, and takes results as its next turn", async () => {
    const { id: session } = await api.ok("POST", "/v1/sessions");
    model.say(THOUGHT_AND_CALLS);
    const { refusal, ...message } = (await answer({ ...ask, session })).message;
    const result = { role: "tool", content: "RESULT", tool_call_id: message.tool_calls[0].id };
    model.say("Cold.");
    await answer({ ...ask, session, messages: [result] });
    const inSession = model.prompt;

    const messages = [...ask.messages, message, result];
    await answer({ ...ask, messages });
    assert.equal(inSession, model.prompt);
    assert.deepEqual((await api.ok("GET", `/v1/sessions/${session}`)).messages, [
      ...messages,
      { role: "assistant", content: "Cold." },
    ]);
  });

  test("resumes in the middle of a call, after its object and its backend's link are lost", async (t) => {
    const { id: session } = await api.ok("POST", "/v1/sessions");
    const json = `{"city": "${"Llanfair".repeat(20)}"}`;
    model.say(call("weather", json));
    const release = model.holdAt(70);
    t.after(release);
    const tools = [
      { type: "function", function: { name: "weather", parameters: PLACE, strict: true } },
    ];
    const chunks = await api.open({ ...ask, ...OFF, tools, session });
    const before = await take(chunks, 3);
    assert.ok(json.startsWith(collectMessage(before).tool_calls[0].function.arguments));
    await crashEdge(release);

    const headers = { "last-event-id": before.at(-1).eventId };
    const rest = events(
      await api.send("GET", `/v1/sessions/${session}/stream`, undefined, { headers }),
    );
    const message = collectMessage([...before, ...(await Array.fromAsync(rest))]);
    assert.deepEqual(listCalls(message), [["weather", json]]);
    const { messages } = await api.ok("GET", `/v1/sessions/${session}`);
    assert.deepEqual(messages.at(-1).tool_calls, message.tool_calls);
  });
});
