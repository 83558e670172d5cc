import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { checkOpenAi } from "../../support/openai-schema.ts";
import { caller, eventually, OFF, ON, take, user } from "../../support/stack.ts";
import { api, call, greedy, model, namedEvents, PLACE, THOUGHT_AND_CALLS, TOOLS } from "./setup.ts";

const PATH = "/v1/responses";
const tools = TOOLS.map((tool) => ({ type: "function", ...tool }));
const ask = { ...greedy, input: "Weather?", tools };

const create = async (body) => checkOpenAi("Response", await api.ok("POST", PATH, body));
const open = async (body, options) =>
  namedEvents(await api.send("POST", PATH, { ...body, stream: true }, options));
async function stream(body) {
  const events = await Array.fromAsync(await open(body));
  for (const [i, event] of events.entries())
    assert.equal(checkOpenAi("ResponseStreamEvent", event).sequence_number, i);
  return events;
}
const summarize = ({ output }) =>
  output.map((item) => [item.type, item.content?.[0].text ?? item.arguments ?? item.input]);
const result = ({ call_id }, output) => ({ type: "function_call_output", call_id, output });

describe("the Responses API", () => {
  test("a stream builds the response that is returned whole, and that is stored", async () => {
    model.say(THOUGHT_AND_CALLS);
    const whole = await create({ ...ask, ...OFF, store: false, seed: 5 });
    assert.deepEqual(summarize(whole), [
      ["reasoning", "Two cities."],
      ["message", "Let me look."],
      ["function_call", '{"city": "Oslo"}'],
      ["function_call", '{"city": "Bergen", "n": 12345678901234567890}'],
    ]);
    assert.deepEqual([whole.status, whole.seed, whole.speculation.drafted], ["completed", 5, 0]);
    assert.ok(whole.usage.output_tokens_details.reasoning_tokens > 0);
    assert.equal((await api.call("GET", `${PATH}/${whole.id}`)).status, 404);

    const events = await stream({ ...ask, ...ON });
    const { type, response } = events.at(-1);
    assert.deepEqual([events[0].type, type], ["response.created", "response.completed"]);
    assert.deepEqual(summarize(response), summarize(whole));
    for (const [i, item] of response.output.entries()) {
      const own = events.filter(({ output_index }) => output_index === i);
      assert.deepEqual([own[0].item.status, own.at(-1).item], ["in_progress", item]);
      assert.equal(own.map(({ delta }) => delta ?? "").join(""), summarize(whole)[i][1]);
    }
    assert.deepEqual(await api.ok("GET", `${PATH}/${response.id}`), response);
  });

  test("items, references to them and previous_response_id all give one prompt", async () => {
    model.say(THOUGHT_AND_CALLS);
    const first = await create({ ...ask, instructions: "OLD RULES" });
    const results = first.output.slice(2).map((item, i) => result(item, `RESULT-${i}`));
    const references = first.output.map(({ id }) => ({ type: "item_reference", id }));
    model.say("Cold.");
    const prompts = [];
    for (const fields of [
      { input: [...user("Weather?"), ...first.output, ...results] },
      { input: [...user("Weather?"), ...references, ...results] },
      { input: results, previous_response_id: first.id },
      { input: results, previous_response_id: first.id },
    ]) {
      await create({ ...ask, instructions: "NEW RULES", ...fields });
      prompts.push(model.prompt);
    }
    assert.equal(new Set(prompts).size, 1);
    assert.match(prompts[0], /NEW RULES.*Weather\?.*Two cities\..*"Bergen".*RESULT-1/s);
    assert.doesNotMatch(prompts[0], /OLD RULES/);
  });

  test("a stored response is its tenant's alone, and can be erased", async () => {
    model.say("Secret.");
    const { id, output } = await create(ask);
    const uses = (client) =>
      Promise.all(
        [
          ["GET", `${PATH}/${id}`],
          ["DELETE", `${PATH}/${id}`],
          ["POST", PATH, { ...ask, previous_response_id: id }],
          ["POST", PATH, { ...ask, input: [{ id: output[0].id }] }],
          ["GET", `/v1/sessions/${id}`],
        ].map(async (request) => (await client.call(...request)).status),
      );
    assert.deepEqual(await uses(caller(api.url, "bob-key")), [404, 404, 404, 404, 404]);
    const session = await api.ok("POST", "/v1/sessions");
    const { token } = await api.ok("POST", `/v1/sessions/${session.id}/tokens`);
    assert.deepEqual(await uses(caller(api.url, token)), [403, 403, 403, 403, 403]);

    assert.equal((await api.ok("DELETE", `${PATH}/${id}`)).deleted, true);
    assert.deepEqual(await uses(api), [404, 404, 404, 404, 404]);
  });

  test("a response whose client leaves is stopped and erased", async (t) => {
    model.say("More. ".repeat(100));
    t.after(model.holdAt(5));
    const leave = new AbortController();
    const [{ response }] = await take(await open({ ...ask, ...OFF }, { signal: leave.signal }), 3);
    const read = () => api.call("GET", `${PATH}/${response.id}`);
    assert.equal(checkOpenAi("Response", (await read()).body).status, "in_progress");
    assert.equal(
      (await api.call("POST", PATH, { ...ask, previous_response_id: response.id })).status,
      409,
    );
    leave.abort();
    await eventually(async () => (await read()).status === 404);
  });

  test("a stream that fails says so in both of the ways that clients read", async (t) => {
    model.say("More. ".repeat(100));
    t.after(model.holdAt(5));
    const events = await open({ ...ask, ...OFF });
    const [{ response }] = await take(events, 3);
    await api.ok("DELETE", `${PATH}/${response.id}`);
    const [failed, error] = (await Array.fromAsync(events)).slice(-2);
    assert.equal(checkOpenAi("ResponseFailedEvent", failed).response.status, "failed");
    assert.equal(
      checkOpenAi("ResponseErrorEvent", error).sequence_number,
      failed.sequence_number + 1,
    );
  });

  test("namespaced and custom tools come back as they were defined, and hosted ones are left out", async () => {
    const defined = [
      { type: "namespace", name: "maps", description: "MAPS", tools: [tools[0]] },
      { type: "custom", name: "patch" },
    ];
    const request = { ...ask, store: false, tools: [...defined, { type: "web_search" }] };
    model.say(call("maps__weather", '{"city": "Oslo"}') + call("patch", '{"input": "a\\nb"}'));
    const { response } = (await stream(request)).at(-1);
    assert.deepEqual(
      response.output.map(({ type, namespace, name, input }) => [type, namespace, name, input]),
      [
        ["function_call", "maps", "weather", undefined],
        ["custom_tool_call", undefined, "patch", "a\nb"],
      ],
    );
    assert.deepEqual(
      response.tools.map(({ type }) => type),
      ["namespace", "custom"],
    );
    assert.match(response.notices[0], /left out: web_search/);

    const input = [
      ...user("?"),
      ...response.output,
      ...response.output.map((one) => result(one, "OK")),
    ];
    const { headers } = await api.call("POST", PATH, { ...request, input });
    assert.equal(headers.get("x-outrider-notice"), response.notices[0]);
    assert.match(model.prompt, /MAPS.*"maps__weather", "arguments".*"input": ?"a\\nb"/s);
    assert.doesNotMatch(model.prompt, /web_search/);
  });

  test("max_output_tokens leaves the response and its last item incomplete", async () => {
    model.say("One two three four.");
    const { type, response } = (await stream({ ...ask, max_output_tokens: 2 })).at(-1);
    assert.deepEqual(
      [type, response.incomplete_details, response.output[0].status],
      ["response.incomplete", { reason: "max_output_tokens" }, "incomplete"],
    );
  });

  test("what cannot be done is refused under this API's name for the field", async () => {
    const format = { type: "json_schema", name: "a", schema: { ...PLACE, not: { type: "null" } } };
    for (const [fields, param, status = 400] of [
      [{ input: [] }, "input"],
      [{ input: user([{ type: "input_image" }]) }, "input[0].content[0].type"],
      [{ input: [{ type: "web_search_call" }] }, "input[0].type"],
      [{ input: "x".repeat(140_000) }, "input"],
      [{ input: [{ type: "item_reference", id: "msg_1" }] }, "input[0].id", 404],
      [{ previous_response_id: "resp_1" }, "previous_response_id", 404],
      [{ tools: [{ type: "funtion" }] }, "tools[0].type"],
      [{ tool_choice: { type: "web_search" } }, "tool_choice.type"],
      [{ background: true }, "background"],
      [{ text: { format } }, "text.format"],
      [{ instructions: "a".repeat(2 ** 20) }, null, 413],
    ]) {
      const reply = await api.call("POST", PATH, { ...ask, ...fields });
      assert.deepEqual([reply.status, reply.body.error?.param], [status, param]);
    }
  });
});
