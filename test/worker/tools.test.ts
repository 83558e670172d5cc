import assert from "node:assert/strict";
import { after, test } from "node:test";
import { scriptedBackend, writeCall, writeThought } from "../support/scripted-model.ts";
import { OFF, ON, stack, user } from "../support/stack.ts";

const ARGUMENTS = { city: "Zürich ".repeat(12), days: 3 };
const script = (_, { role, content }) =>
  role === "tool"
    ? `It is ${content}.`
    : `${writeThought("Look it up.")}${writeCall("weather", ARGUMENTS)}\n${writeCall("now")}`;
const backends = [
  await scriptedBackend(script, { stepMs: 2 }),
  await scriptedBackend(script, { stepMs: 2 }),
];
const api = await stack({ backend: backends.map(({ url }) => url) });
after(() => Promise.all([api, ...backends].map((part) => part.stop())));

const properties = { city: { type: "string" }, days: { type: "integer" } };
const tools = [
  { name: "weather", parameters: { type: "object", properties, required: ["city"] } },
  { name: "now" },
].map((tool) => ({ type: "function", function: tool }));
const request = { messages: user("Weather?"), tools };

/** Joins a whole reply's message, or a stream's deltas. */
function collect(reply) {
  const choices = [reply].flat().flatMap((one) => one.choices);
  const answer = { reasoning: "", content: "", calls: [], reason: choices.at(-1).finish_reason };
  for (const { message, delta = message } of choices) {
    answer.reasoning += delta.reasoning_content ?? "";
    answer.content += delta.content ?? "";
    for (const { function: call } of delta.tool_calls ?? []) {
      if (call.name) answer.calls.push([call.name, ""]);
      answer.calls.at(-1)[1] += call.arguments ?? "";
    }
  }
  return answer;
}

const EXPECTED = {
  reasoning: "Look it up.",
  content: "",
  calls: [
    ["weather", `{"city": "${ARGUMENTS.city}", "days": 3}`],
    ["now", "{}"],
  ],
  reason: "tool_calls",
};

test("calls are the same streamed or not, drafted or not, and forced or not", async () => {
  for (const more of [OFF, ON, { ...ON, tool_choice: "required" }]) {
    assert.deepEqual(collect(await api.complete({ ...request, ...more })), EXPECTED);
    assert.deepEqual(collect(await api.stream({ ...request, ...more })), EXPECTED);
  }
});

test("a call and its result go back to the model", async () => {
  const { choices, usage } = await api.complete({ ...request, parallel_tool_calls: false });
  const { message } = choices[0];
  assert.equal(message.tool_calls.length, 1);
  // The two markers, and a token for each character, or for a space with the letter after it.
  assert.equal(usage.completion_tokens_details.reasoning_tokens, 13);
  const result = { role: "tool", tool_call_id: message.tool_calls[0].id, content: "sunny" };
  const reply = await api.complete({ tools, messages: [...request.messages, message, result] });
  assert.deepEqual(collect(reply), {
    reasoning: "",
    content: "It is sunny.",
    calls: [],
    reason: "stop",
  });
});

test("a call that the cap cuts off ends with length", async () => {
  const { calls, reason } = collect(await api.complete({ ...request, max_tokens: 64 }));
  assert.equal(reason, "length");
  assert.ok(EXPECTED.calls[0][1].startsWith(calls[0][1]) && calls[0][1].includes("city"));
});

test("a forced call goes on when its backend is lost in the middle of it", async () => {
  const asked = backends.map(({ prompts }) => prompts.length);
  const chunks = [];
  let lost;
  for await (const chunk of await api.open({ ...request, ...OFF, tool_choice: "required" })) {
    chunks.push(chunk);
    if (lost || !collect(chunks).calls[0]?.[1]) continue;
    lost = backends.find(({ prompts }, i) => prompts.length > asked[i]);
    await lost.stop();
  }
  assert.deepEqual(collect(chunks), EXPECTED);
  assert.ok(backends.every(({ prompts }, i) => prompts.length > asked[i]));
});
