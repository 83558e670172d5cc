/** A command loads only what it uses. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join, relative } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { run } from "../support/command.ts";
import { withoutCompiler } from "../support/compiler.ts";
import { scratch } from "../support/scratch.ts";
import { tinyModel } from "../support/stack.ts";

async function listImports(...args) {
  const log = join(scratch(), "imports");
  const node = [process.execPath, "--import=./test/support/record-imports.ts"];
  const env = { ...process.env, IMPORTS_LOG: log, OUTRIDER_ADMIN_KEY: "" };
  await run([...node, "cli/main.ts", ...args], { env, stopAt: /backend_ready/ });
  const urls = readFileSync(log, "utf8").match(/^file:.*/gm);
  return urls.map((url) => relative(".", fileURLToPath(url)).replaceAll("\\", "/"));
}

/** An engine's flags.ts holds only the values that its flags may take. */
const ENGINE = /^gpu-backend\/engines\/([\w-]+)\/(?!flags\.ts)/;
const UNUSED =
  /^bench\/|node_modules\/(miniflare|onnxruntime)|^gpu-backend\/modes\/(fit|draft-model)\//;

for (const [args, needed, engines] of [
  [["--help"], "cli/main.ts", []],
  [["keys", "list"], "cli/commands/keys.ts", []],
  [["backend", "--port=0", `--model=${tinyModel}`], "wasm/sampler.ts", ["native"]],
]) {
  const skip = engines.length > 0 && withoutCompiler;
  test(`${args[0]} loads no Miniflare, benchmark or unused engine`, { skip }, async () => {
    const paths = await listImports(...args);
    assert.ok(paths.includes(needed));
    assert.deepEqual(
      paths.filter((path) => UNUSED.test(path)),
      [],
    );
    assert.deepEqual([...new Set(paths.flatMap((path) => ENGINE.exec(path)?.[1] ?? []))], engines);
  });
}
