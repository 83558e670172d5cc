/** Validates against OpenAI's own schema, if the folder in OUTRIDER_TEST_DATA has a copy. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { Ajv2020 } from "ajv/dist/2020.js";

const folder = process.env.OUTRIDER_TEST_DATA;
export const hasOpenAiSchema = Boolean(folder);

/** The schema has OpenAPI 3.0's `nullable`, which JSON Schema spells otherwise. */
function withNulls(_, value) {
  if (typeof value?.nullable !== "boolean") return value;
  const { nullable, ...rest } = value;
  return nullable ? { anyOf: [rest, { type: "null" }] } : rest;
}

const ajv = new Ajv2020({ strict: false, validateFormats: false, validateSchema: false });
if (hasOpenAiSchema) {
  const { components } = JSON.parse(
    readFileSync(`${folder}/openai-openapi.json`, "utf8"),
    withNulls,
  );
  ajv.addSchema({ components }, "openai");
}

/** Asserts that a value matches the named schema, and returns the value. */
export function checkOpenAi(name, value) {
  if (!hasOpenAiSchema || ajv.validate(`openai#/components/schemas/${name}`, value)) return value;
  assert.fail(`${name}: ${ajv.errorsText().slice(0, 500)}\n${JSON.stringify(value)}`);
}
