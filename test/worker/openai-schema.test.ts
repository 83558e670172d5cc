import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { Ajv2020 } from "ajv/dist/2020.js";
import { R, stack, user } from "../support/stack.ts";

const path = `${process.env.OUTRIDER_TEST_DATA}/openai-openapi.json`;
const skip = !process.env.OUTRIDER_TEST_DATA && "set OUTRIDER_TEST_DATA";

/** The schema has OpenAPI 3.0's `nullable`, which JSON Schema spells otherwise. */
function withNulls(_, value) {
  if (typeof value?.nullable !== "boolean") return value;
  const { nullable, ...rest } = value;
  return nullable ? { anyOf: [rest, { type: "null" }] } : rest;
}

test("responses validate against OpenAI's own schema", { skip }, async (t) => {
  const api = await stack();
  t.after(api.stop);
  const ajv = new Ajv2020({ strict: false, validateFormats: false, validateSchema: false });
  ajv.addSchema(
    { components: JSON.parse(readFileSync(path, "utf8"), withNulls).components },
    "openai",
  );
  const check = (name, value) =>
    assert.ok(
      ajv.validate(`openai#/components/schemas/${name}`, value),
      `${name}: ${ajv.errorsText()}`,
    );

  const chat = { messages: user(R), max_tokens: 5, n: 2 };
  check("ListModelsResponse", await api.ok("GET", "/v1/models"));
  check("ErrorResponse", (await api.attempt({})).body);
  for (const logprobs of [null, 2])
    check("CreateCompletionResponse", await api.complete({ prompt: R, logprobs }));
  for (const request of [chat, { ...chat, logprobs: true, top_logprobs: 2 }]) {
    check("CreateChatCompletionResponse", await api.complete(request));
    for (const chunk of await api.stream({ ...request, stream_options: { include_usage: true } })) {
      check("CreateChatCompletionStreamResponse", chunk);
    }
  }
});
