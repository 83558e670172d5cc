import assert from "node:assert/strict";
import { test } from "node:test";
import { checkImport } from "../../scripts/lint-imports.ts";

test("imports may run down the layers, within one runtime", () => {
  for (const [file, target] of [
    ["core/scheduler/scheduler.ts", "core/scheduler/policies/controller.ts"],
    ["cli/main.ts", "bench/report.ts"],
    ["sdk/thread/main.ts", "wasm/drafter.ts"],
    ["gpu-backend/engines/native/pack.ts", "gpu-backend/engines/engine.ts"],
  ])
    assert.equal(checkImport(file, target), undefined);
});

test("an import that runs up, sideways or into another runtime is named", () => {
  for (const [file, target, problem] of [
    ["core/scheduler/policies/controller.ts", "core/scheduler/sequence.ts", /must not import/],
    ["core/dispatch/pool.ts", "core/modes/device/device-frames.ts", /core\/modes\/device/],
    ["bench/report.ts", "cli/options.ts", /bench must not import cli/],
    ["gpu-backend/engines/native/pack.ts", "gpu-backend/engines/onnx/pack.ts", /onnx/],
    ["gpu-backend/server/listen.ts", "worker/app.ts", /gpu-backend must not import worker/],
    ["sdk/client.ts", "core/util/hash.ts", /sdk must not import core/],
    ["core/loose.ts", "core/util/hash.ts", /core\/loose.ts is in no folder/],
  ])
    assert.match(checkImport(file, target), problem);
});
