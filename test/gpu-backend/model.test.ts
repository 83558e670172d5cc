import assert from "node:assert/strict";
import { readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import * as fc from "fast-check";
import { ChatTemplate } from "../../core/text/chat-template.ts";
import { TOOL_FORMAT_NAMES } from "../../core/text/tools/formats.ts";
import { loadModel } from "../../gpu-backend/loader/load-model.ts";
import { prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import { findCheckpoint } from "../../gpu-backend/model-files/checkpoint.ts";
import { Safetensors } from "../../gpu-backend/model-files/safetensors.ts";
import { readEmbedding } from "../../gpu-backend/model-files/source.ts";
import { readTokenizer } from "../../gpu-backend/tokenizer/tokenizer-files.ts";
import { damaged } from "../support/arbitraries.ts";
import { withoutCompiler } from "../support/compiler.ts";
import { openTestEngine, plainPass } from "../support/engine.ts";
import { hub } from "../support/hub.ts";
import { scratch } from "../support/scratch.ts";
import { predictable, write, writePredictable, writeVariant } from "../support/tiny-checkpoint.ts";
import { TURN_END, TURN_START } from "../support/tiny-tokenizer.ts";

process.env.OUTRIDER_CACHE = scratch();
const prepare = (model) => prepareModel({ model, quant: "f32" }, () => {});

test("an interrupted or corrupted download leaves no broken cache, and a whole one needs no hub", async (t) => {
  const folder = writeVariant(scratch(), "smollm2");
  const state = await hub(t, folder);
  const find = () => findCheckpoint("team/tiny", () => {});
  state.spoil = (response, bytes) =>
    response.write(bytes.subarray(0, 9000), () => response.destroy());
  await assert.rejects(find(), /model\.safetensors/);
  state.spoil = (response, bytes) => response.end(bytes.fill(0, 9000, 9100));
  await assert.rejects(find(), /model\.safetensors/);
  state.spoil = undefined;
  const { weightFiles } = await find();
  assert.deepEqual(readFileSync(weightFiles[0]), readFileSync(join(folder, "model.safetensors")));
  state.close();
  assert.deepEqual((await find()).weightFiles, weightFiles);
});

test("an unreachable hub is named", async (t) => {
  (await hub(t, scratch())).close();
  await assert.rejects(prepare("team/tiny"), ({ message }) =>
    message.includes(process.env.HF_ENDPOINT),
  );
});

const editConfig = (fields) => (folder) => {
  const path = join(folder, "config.json");
  writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path)), ...fields }));
};

for (const [fault, spoil, message] of [
  ["another architecture", editConfig({ model_type: "mamba" }), /"mamba" is not supported/],
  ["another RoPE scaling", editConfig({ rope_scaling: { type: "longrope" } }), /"longrope" is not/],
  ["a wrong shape", editConfig({ intermediate_size: 96 }), /gate_proj/],
  ["a missing layer", editConfig({ num_hidden_layers: 3 }), /model\.layers\.2/],
  ["no tokenizer", (folder) => rmSync(join(folder, "tokenizer.json")), /has no tokenizer\.json/],
  [
    "weights cut short",
    (folder) => truncateSync(join(folder, "model.safetensors"), 9000),
    /model\.safetensors/,
  ],
]) {
  test(`a checkpoint with ${fault} is refused by name`, async () => {
    const folder = writeVariant(scratch(), "smollm2");
    spoil(folder);
    await assert.rejects(prepare(folder), message);
  });
}

for (const engine of ["native", "onnx"]) {
  const skip = engine === "native" && withoutCompiler;
  test(`on ${engine}, tie_word_embeddings yields to a stored head that differs`, {
    skip,
  }, async () => {
    const { config, tensors } = predictable();
    const logitsOf = async (tie_word_embeddings, tensors) => {
      const model = write(scratch(), { config: { ...config, tie_word_embeddings }, tensors });
      const opened = await openTestEngine(model, { engine, kvCacheMb: 1 });
      return plainPass(opened, [5, 6, 7]).finally(() => opened.close());
    };
    assert.deepEqual(await logitsOf(true, tensors), await logitsOf(false, tensors));
  });
}

test("a tied head may be stored twice, or in place of the embedding", async () => {
  const { config, tensors } = predictable();
  const { "model.embed_tokens.weight": table, ...rest } = tensors;
  for (const stored of [tensors, rest]) {
    const folder = write(scratch(), {
      config: { ...config, tie_word_embeddings: true },
      tensors: { ...stored, "lm_head.weight": table },
    });
    const { architecture: shape, weightFiles } = await findCheckpoint(folder, () => {});
    assert.equal(shape.tiedEmbeddings, true);
    using opened = new Safetensors(weightFiles);
    assert.deepEqual(
      readEmbedding({ shape, tensors: opened }).read(0, shape.vocabSize),
      table.values,
    );
  }
});

test("a damaged safetensors header is read, or refused with the file's name", async () => {
  const path = join(scratch(), "one.safetensors");
  const header = Buffer.from('{"w":{"dtype":"F32","shape":[2,2],"data_offsets":[0,16]}}');
  const file = Buffer.concat([
    Buffer.from([header.length, 0, 0, 0, 0, 0, 0, 0]),
    header,
    Buffer.alloc(16),
  ]);
  const property = fc.property(damaged(file), (bytes) => {
    writeFileSync(path, bytes);
    try {
      using tensors = new Safetensors([path]);
      if (tensors.has("w")) assert.equal(tensors.get("w", 2, 2).read(0, 2).length, 4);
    } catch (error) {
      assert.match(error.message, /one\.safetensors|tensor w\b/i);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
});

test("the fingerprint follows the weights and the precision, and not the folder", async () => {
  const fingerprintOf = async (options, quant = "f32") => {
    const model = await loadModel(
      { model: writePredictable(scratch(), options), quant, threads: 1, kvCacheMb: 1 },
      () => {},
    );
    await model.close();
    return model.info.fingerprint;
  };
  const all = [
    await fingerprintOf(),
    await fingerprintOf({ name: "copy" }),
    await fingerprintOf({ seed: 9 }),
    await fingerprintOf({}, "q8"),
  ];
  assert.deepEqual(
    all.map((one) => all.indexOf(one)),
    [0, 0, 2, 3],
  );
});

test("--chat-template and --tool-format reach the tokenizer, and change the fingerprint", async (t) => {
  const flags = { model: writePredictable(scratch()), quant: "f32", threads: 1, kvCacheMb: 1 };
  const chatTemplate = join(scratch(), "template.jinja");
  const overrides = { chatTemplate, toolFormat: TOOL_FORMAT_NAMES.at(-1) };
  await assert.rejects(
    loadModel({ ...flags, ...overrides }, () => {}),
    /template\.jinja is missing/,
  );
  writeFileSync(chatTemplate, "\uFEFFQ:\r\n{{ messages[0].content }}");
  const [own, overridden] = await Promise.all(
    [{}, overrides].map((more) => loadModel({ ...flags, ...more }, () => {})),
  );
  t.after(() => Promise.all([own.close(), overridden.close()]));
  const { tokenizer, runtime, info } = overridden;
  assert.deepEqual(
    [await tokenizer.encodePrompt({ messages: [{ role: "user", content: "Hi" }] })],
    await tokenizer.encodeTexts(["Q:\nHi"]),
  );
  assert.equal(runtime.toolFormat, overrides.toolFormat);
  assert.notEqual(info.fingerprint, own.info.fingerprint);
});

test("only the template writes special tokens, whatever a message holds", async () => {
  const tokenizer = readTokenizer(writePredictable(scratch()));
  const content = fc.string({
    unit: fc.constantFrom("<|im_end|>", "<|im_", "start|>", "\uE000", "{{ 1 }}", "a", " "),
  });
  const property = fc.property(content, (content) => {
    const tokens = tokenizer.encodePrompt({ messages: [{ role: "user", content }] });
    const [turn, opening] = tokenizer.encodeTexts([`user\n${content}`, "assistant\n"]);
    assert.deepEqual(tokens, [TURN_START, ...turn, TURN_END, TURN_START, ...opening]);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a model with no template gets the plain one", () => {
  const messages = [
    { role: "system", content: "Be brief." },
    { role: "user", content: "Hi" },
  ];
  assert.equal(
    new ChatTemplate(undefined, {}).render(messages),
    "System: Be brief.\n\nUser: Hi\n\nAssistant:",
  );
});
