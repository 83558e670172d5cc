import assert from "node:assert/strict";
import { describe, test } from "node:test";
import Anthropic from "@anthropic-ai/sdk";
import { user } from "../../support/stack.ts";
import {
  api,
  CHAT_TOOLS,
  call,
  greedy,
  KEY,
  model,
  PLACE,
  THOUGHT_AND_CALLS,
  TOOLS,
} from "./setup.ts";

const connect = (apiKey) =>
  new Anthropic({ baseURL: api.url, apiKey, authToken: null, maxRetries: 0 });
const tools = TOOLS.map(({ parameters, ...tool }) => ({ ...tool, input_schema: parameters }));
const ask = { ...greedy, max_tokens: 400, messages: user("Weather?"), tools };
const summarize = ({ content }) =>
  content.map((block) => [block.type, block.text ?? block.thinking ?? block.input.city]);

describe("Anthropic's SDK", () => {
  test("gets thinking, text and calls, streamed or not, and sends results back", async () => {
    const { messages } = connect(KEY);
    model.say(THOUGHT_AND_CALLS);
    const request = { ...ask, thinking: { type: "enabled", budget_tokens: 1024 } };
    const whole = await messages.create({ ...request, seed: 5 });
    assert.deepEqual(summarize(whole), [
      ["thinking", "Two cities."],
      ["text", "Let me look."],
      ["tool_use", "Oslo"],
      ["tool_use", "Bergen"],
    ]);
    assert.deepEqual([whole.stop_reason, whole.seed], ["tool_use", 5]);
    assert.ok(whole.speculation.steps > 0);

    const streamed = await messages.stream(request).finalMessage();
    assert.deepEqual([summarize(streamed), streamed.stop_reason], [summarize(whole), "tool_use"]);
    assert.equal(streamed.content[0].signature, whole.content[0].signature);
    const { input_tokens, cache_read_input_tokens, output_tokens } = streamed.usage;
    assert.equal(output_tokens, whole.usage.output_tokens);
    assert.equal(
      (await messages.countTokens(request)).input_tokens,
      input_tokens + cache_read_input_tokens,
    );

    const results = streamed.content.slice(2).map(({ id }, i) => ({
      type: "tool_result",
      tool_use_id: id,
      content: [{ type: "text", text: `RESULT-${i}` }],
      is_error: i === 1,
    }));
    model.say("Cold.");
    const answer = { role: "assistant", content: streamed.content };
    const last = await messages.create({
      ...ask,
      messages: [...ask.messages, answer, ...user(results)],
    });
    assert.deepEqual([summarize(last), last.stop_reason], [[["text", "Cold."]], "end_turn"]);
    assert.match(model.prompt, /Two cities\..*"Bergen".*RESULT-0.*Error: RESULT-1/s);
  });

  test("gets the prompt that chat gets, without Claude Code's billing line", async () => {
    const line = (hash) =>
      `x-anthropic-billing-header: cc_version=2.1.0.a; cc_entrypoint=cli; cch=${hash};`;
    model.say("Hi.");
    const system = [line("1f3"), "Be brief."].map((text) => ({ type: "text", text }));
    await connect(KEY).messages.create({ ...ask, system });
    const { prompt } = model;
    for (const content of ["Be brief.", `${line("9a0")}Be brief.`]) {
      const messages = [{ role: "system", content }, ...ask.messages];
      await api.complete({ ...greedy, messages, tools: CHAT_TOOLS });
      assert.equal(model.prompt, prompt);
    }
  });

  test("is told why an answer ended", async () => {
    const end = async (fields) => {
      const reply = await connect(KEY).messages.create({ ...ask, ...fields });
      return [
        reply.content[0].text ?? reply.content[0].input,
        reply.stop_reason,
        reply.stop_sequence,
      ];
    };
    model.say("One, two.");
    assert.deepEqual(await end({ stop_sequences: ["x", ", t"] }), ["One", "stop_sequence", ", t"]);
    model.say(call("weather", `{"city": "${"Llanfair".repeat(40)}"}`));
    assert.deepEqual(await end({ max_tokens: 90 }), [{}, "max_tokens", null]);
  });

  test("can prefill an answer, force a call, and ask for a schema", async () => {
    const create = async (fields) =>
      (await connect(KEY).messages.create({ ...ask, ...fields })).content;
    model.say(" 4.");
    await create({ messages: [...user("2+2?"), { role: "assistant", content: "It is" }] });
    assert.ok(model.prompt.endsWith("It is"), model.prompt);

    model.say("<think>Hm.</think>No.");
    const tool_choice = { type: "tool", name: "time", disable_parallel_tool_use: true };
    assert.deepEqual(
      (await create({ tool_choice })).slice(1).map(({ name, input }) => [name, input]),
      [["time", {}]],
    );
    const format = {
      type: "json_schema",
      schema: { ...PLACE, properties: { city: { const: "Oslo" } } },
    };
    const [, { text }] = await create({ tools: [], output_config: { format } });
    assert.deepEqual(JSON.parse(text), { city: "Oslo" });
  });

  test("gets errors in its own format, with the request's id", async () => {
    const image = { type: "image", source: { type: "url", url: "data:," } };
    for (const [key, method, fields, type, message] of [
      ["wrong", "create", {}, "authentication_error", /not valid/],
      [KEY, "create", { model: "claude" }, "not_found_error", /no model/],
      [
        KEY,
        "countTokens",
        { messages: user([image]) },
        "invalid_request_error",
        /"image" is not supported/,
      ],
      [
        KEY,
        "create",
        { messages: user("x".repeat(140_000)) },
        "invalid_request_error",
        /prompt is too long/,
      ],
    ]) {
      const error = await connect(key)
        .messages[method]({ ...ask, ...fields })
        .catch((e) => e);
      assert.deepEqual([error.error.type, error.error.error.type], ["error", type]);
      assert.match(error.error.error.message, message);
      assert.match(error.requestID, /^req_/);
    }
  });

  test("a call's numbers keep every digit on the wire", async () => {
    model.say(THOUGHT_AND_CALLS);
    assert.match(
      await (await api.send("POST", "/v1/messages", ask)).text(),
      /12345678901234567890\}/,
    );
  });
});
