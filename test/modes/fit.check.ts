import assert from "node:assert/strict";
import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { RUNTIME_FOLDER, whyNotAtEdge } from "../../core/modes/draft-model/drafter-files.ts";
import { loadModel } from "../../gpu-backend/loader/load-model.ts";
import manifest from "../../package.json" with { type: "json" };
import { OUTRIDER, run } from "../support/command.ts";
import { deepModel, fitted } from "../support/fitted.ts";
import { scratch } from "../support/scratch.ts";
import { writeVariant } from "../support/tiny-checkpoint.ts";

const { exits, draftModel } = await fitted();
const load = (options) =>
  loadModel(
    { model: deepModel, quant: "f32", threads: 1, maxRunning: 1, kvCacheMb: 8, ...options },
    () => {},
  );

function changed(name, change) {
  const folder = join(scratch(), "changed");
  cpSync(draftModel, folder, { recursive: true });
  const json = JSON.parse(readFileSync(join(folder, name), "utf8"));
  change(json);
  writeFileSync(join(folder, name), JSON.stringify(json));
  return folder;
}

test("an exit agrees with the model more often the deeper it is", () => {
  assert.deepEqual(
    exits.map(({ exit }) => exit),
    [1, 2, 3],
  );
  assert.ok(exits[0].adapted > 0.5 && exits[2].adapted >= exits[0].adapted, JSON.stringify(exits));
});

test("the adapter makes up for layers that change the state", async () => {
  const [{ bare, adapted }] = (
    await fitted({ model: writeVariant(scratch(), "gpt2"), vocabulary: 288 })
  ).exits;
  assert.ok(adapted > bare + 0.02, JSON.stringify({ bare, adapted }));
});

test("fit refuses a folder that holds other files, and leaves them alone", async () => {
  const out = join(scratch(), "mine");
  mkdirSync(out);
  writeFileSync(join(out, "notes.txt"), "mine");
  const { code, stderr } = await run([...OUTRIDER, "fit", "--model", deepModel, "--out", out]);
  assert.equal(code, 1);
  assert.ok(stderr.includes(out), stderr);
  assert.deepEqual(readdirSync(out), ["notes.txt"]);
  await assert.rejects(fitted({ layers: 4 }), /--layers must be under the model's 4/);
});

test("a drafter with another vocabulary is refused, by the token that differs", async () => {
  const draftModel = changed("tokenizer.json", ({ model: { vocab } }) => {
    [vocab.a, vocab.b] = [vocab.b, vocab.a];
  });
  await assert.rejects(
    load({ draftModel }),
    /token 97 is "b" in the drafter, and "a" in the target/,
  );
});

test("a fitted folder of a later version, or with impossible contents, is refused", async () => {
  for (const [fields, message] of [
    [{ version: 2 }, /needs a newer Outrider/],
    [{ exits: [2, 1] }, /exits/],
    [{ tokens: [5, 9999] }, /9999/],
  ]) {
    const draftModel = changed("fit.json", (json) => Object.assign(json, fields));
    await assert.rejects(load({ draftModel }), message);
  }
});

test("a staged mode is refused where it cannot work", async () => {
  const staged = "early-exit";
  await assert.rejects(load({ staged }), /needs --draft-model/);
  await assert.rejects(
    load({ staged, draftModel: deepModel }),
    /a folder that `outrider fit` made/,
  );
  await assert.rejects(load({ staged, draftModel, model: "some.gguf" }), /llama.cpp cannot cut/);
  const model = writeVariant(scratch(), "gpt2");
  await assert.rejects(load({ staged, draftModel, model }), /fitted to another model/);
});

test("a drafter that would not fit in an isolate is refused there, with the numbers", () => {
  const drafter = { id: "big", edgeBytes: 150 * 2 ** 20 };
  assert.match(whyNotAtEdge({ drafter }), /big needs 150 MB, and the edge has 64 MB/);
});

test("devices are served the runtime that their code was built for", () => {
  assert.equal(RUNTIME_FOLDER, `onnxruntime-web-${manifest.devDependencies["onnxruntime-web"]}`);
});
