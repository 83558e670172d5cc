import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { generateSdkTypes, SDK_TYPES_PATH } from "../../scripts/generate-sdk-types.ts";

test("the SDK's types are up to date with the worker's schemas", () => {
  const isCurrent = readFileSync(SDK_TYPES_PATH, "utf8") === generateSdkTypes();
  assert.ok(isCurrent, "sdk/types.ts is stale: run `npm run generate`.");
});
