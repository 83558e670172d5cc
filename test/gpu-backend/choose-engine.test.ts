/** Which engine runs a model, on machines with and without a compiler. */
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { chooseEngine } from "../../gpu-backend/loader/choose-engine.ts";
import { withoutCompiler } from "../support/compiler.ts";
import { backendLog, freshInstall } from "../support/fresh-install.ts";
import { scratch } from "../support/scratch.ts";

const skip = withoutCompiler;

test("auto chooses by the kind of model, and by whether it is staged", { skip }, async () => {
  const chosen = async (flags) =>
    (await chooseEngine({ model: "a/b", quant: "f32", ...flags })).engine;
  assert.equal(await chosen({}), "native");
  assert.equal(await chosen({ engine: "onnx" }), "onnx");
  assert.equal(await chosen({ staged: "split" }), "onnx");
  assert.equal(await chosen({ model: "a/b:Q8_0" }), "llama");
});

test("an engine that cannot run the model is refused by name", async () => {
  for (const [flags, message] of [
    [{ engine: "llama" }, /--engine llama needs a GGUF model/],
    [{ engine: "native", model: "a/b:Q8_0" }, /--engine native needs a checkpoint/],
    [{ engine: "native", staged: "split" }, /--staged runs on --engine onnx only/],
    [{ engine: "onnx", kvType: "f16" }, /--kv-type f16 needs a GGUF model, or the native engine/],
    [{ kvType: "q8" }, /--kv-type q8 needs a GGUF model/],
  ])
    await assert.rejects(chooseEngine({ model: "a/b", quant: "f32", ...flags }), message);
});

test("with no compiler, auto runs on onnx and says what to install, and native is an error", async () => {
  const { root } = freshInstall();
  const env = { PATH: scratch(), CC: "" };
  const { lines } = await backendLog(root, [], env);
  const notices = lines.filter(({ event }) => event === "engine_notice");
  assert.equal(notices.length, 1);
  assert.match(notices[0].notice, /no C compiler was found\. Install GCC or Clang/);
  assert.equal(lines.find(({ event }) => event === "backend_ready").engine, "onnx");

  const { code, stderr } = await backendLog(root, ["--engine=native"], env);
  assert.equal(code, 1);
  assert.match(
    stderr,
    /^outrider: The native engine cannot run: no C compiler was found\. Install/,
  );
});

test("a compiler that fails is named with its error, and leaves nothing behind", async () => {
  const { outrider, built } = freshInstall();
  const script = join(scratch(), "cc.js");
  writeFileSync(
    script,
    `if (process.argv[2] !== "--version") { console.error("x.c: error: no stdio.h"); process.exit(1); }`,
  );
  const { code, stderr } = await outrider(["install", "native"], {
    CC: `${process.execPath} ${script}`,
  });
  assert.equal(code, 1);
  assert.match(stderr, /could not compile the kernels: x\.c: error: no stdio\.h/);
  assert.deepEqual(built(), []);
});
