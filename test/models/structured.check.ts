/** Constrained answers through the whole stack, on a tiny model that knows no JSON. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import Ajv from "ajv";
import { coverage } from "../../bench/structured/coverage.ts";
import {
  EDGE,
  fetchStatus,
  OFF,
  ON,
  readReplyText,
  stack,
  take,
  tinyModel,
  user,
} from "../support/stack.ts";

const api = await stack({ backends: 2 });
after(api.stop);

const listOf = (minItems) => ({
  type: "object",
  properties: {
    title: { type: "string", maxLength: 8 },
    rows: {
      type: "array",
      items: { enum: ["a b", "c d", true] },
      minItems,
      maxItems: minItems + 2,
    },
  },
  required: ["title", "rows"],
  additionalProperties: false,
});
const BASE = { messages: user("a b c"), temperature: 1, seed: 5, repetition_penalty: 1.3 };
const askFor = (schema) => ({
  ...BASE,
  response_format: { type: "json_schema", json_schema: { name: "list", schema } },
});
const isValid = (schema, text) => new Ajv().validate(schema, JSON.parse(text));
const readArguments = (reply) =>
  [reply]
    .flat()
    .flatMap(({ choices }) => choices)
    .flatMap((choice) => (choice.message ?? choice.delta).tool_calls ?? [])
    .map((call) => call.function.arguments ?? "")
    .join("");

test("an answer follows its schema, with any drafts, streamed or not", async () => {
  const request = askFor(listOf(3));
  const text = readReplyText(await api.complete({ ...request, ...OFF }));
  assert.ok(isValid(listOf(3), text), text);
  const drafted = await api.complete({ ...request, ...ON });
  assert.ok(drafted.speculation.accepted_by.backend > 10);
  assert.equal(readReplyText(drafted), text);
  assert.equal(readReplyText(await api.stream({ ...request, ...EDGE })), text);
});

test("json_object gives an object, and an unsupported keyword gets a 400 that names it", async () => {
  const closes = { logit_bias: { [`${"}".charCodeAt(0)}`]: 100 } };
  const object = await api.complete({
    ...BASE,
    ...closes,
    response_format: { type: "json_object" },
  });
  assert.equal(readReplyText(object), "{}");
  const { status, body } = await api.attempt({ ...askFor({ uniqueItems: true }), stream: true });
  assert.deepEqual(
    [status, body.error.code, body.error.param],
    [400, "unsupported_parameter", "response_format"],
  );
  assert.match(body.error.message, /"uniqueItems"/);
});

test("when a backend is killed in the middle of a forced call, another finishes the same call", async () => {
  const parameters = listOf(180);
  const tools = [{ type: "function", function: { name: "save", parameters } }];
  const request = { ...BASE, tools, tool_choice: { type: "function", function: { name: "save" } } };
  const chunks = await api.open({ ...request, ...OFF });
  const first = await take(chunks, 4);
  const loads = await Promise.all(api.backends.map((one) => fetchStatus(one)));
  api.backends.find((_, i) => loads[i].sequences > 0).process.kill("SIGKILL");
  const all = [...first, ...(await Array.fromAsync(chunks))];
  assert.ok(isValid(parameters, readArguments(all)));
  assert.equal(readArguments(all), readArguments(await api.complete({ ...request, ...ON })));
  assert.equal(all.at(-1).choices[0].finish_reason, "tool_calls");
});

const data = process.env.OUTRIDER_TEST_DATA;

test("few real schemas are refused, and none accepts an invalid instance", {
  skip: !data,
}, async () => {
  const flags = { model: tinyModel, quant: "f32", threads: 1, kvCacheMb: 64, maxRunning: 1 };
  const [{ rows }] = await Array.fromAsync(
    coverage({ ...flags, schemas: `${data}/schemas.jsonl` }),
  );
  const share = (column) => rows[0][column].split("/").reduce((part, whole) => part / whole);
  assert.ok(share("refused") <= 0.08, rows[0].refused);
  assert.ok(share("valid_instances_accepted") > 0.95, rows[0].valid_instances_accepted);
  assert.equal(share("invalid_instances_accepted"), 0);
});
