import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { basename, dirname } from "node:path";
import { describe, test } from "node:test";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { chooseBuild } from "../../gpu-backend/engines/llama-cpp/choose-build.ts";
import { checkVersion, library } from "../../gpu-backend/engines/llama-cpp/ffi/library.ts";
import { Model } from "../../gpu-backend/engines/llama-cpp/ffi/model.ts";
import { CONTEXT_PARAMS, checkLayout } from "../../gpu-backend/engines/llama-cpp/ffi/structs.ts";
import { GgufTokenizer } from "../../gpu-backend/engines/llama-cpp/tokenizer.ts";
import { loadModel } from "../../gpu-backend/loader/load-model.ts";
import { findGguf } from "../../gpu-backend/model-files/gguf.ts";
import { readTokenizer } from "../../gpu-backend/tokenizer/tokenizer-files.ts";
import { append, assertContinues, chain, openTestEngine, plainPass } from "../support/engine.ts";
import { hub } from "../support/hub.ts";
import { range, seeded } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { tinyModel, user } from "../support/stack.ts";
import { int, rewrite, writeGguf } from "../support/tiny-gguf.ts";
import { END, TURN_END, TURN_START } from "../support/tiny-tokenizer.ts";

const CPU = { device: "cpu", kvType: "f32" };
const gguf = (kind, options) => writeGguf(scratch(), kind, options);
const load = (model, flags) =>
  loadModel({ model, quant: "f32", threads: 1, maxRunning: 4, device: "cpu", ...flags }, () => {});

async function describeModel(...args) {
  const model = await load(...args);
  await model.close();
  return model;
}

await openTestEngine(gguf("smollm2"), CPU); // Installs the library.

describe("memory that cannot branch", () => {
  test("a sliding window rolls chains back while other caches press for its cells", async () => {
    const engine = await openTestEngine(gguf("sliding"), { ...CPU, maxRunning: 8 });
    const random = seeded(2);
    const fillers = range(3).map((i) => chain(10 + i, random.list(200, 256), 200));
    const [known, draft] = [random.list(40, 256), random.list(20, 256)];
    await engine.forward([...fillers, chain(0, known)]);
    engine.keep(0, range(40));
    // llama.cpp cuts this pass in two, and looks for the second half's cells among those of `known`.
    const prompts = range(3).map((i) => chain(10 + i, random.list(250, 256), 250));
    await engine.forward([chain(0, draft), ...prompts]);
    engine.keep(0, [0]);
    await assertContinues(engine, 0, [...known, draft[0]]);
  });

  for (const kind of ["sliding", "recurrent", "hybrid"]) {
    test(`a ${kind} model refuses a tree and a cut, and shares a whole cache`, async () => {
      const engine = await openTestEngine(gguf(kind), CPU);
      await append(engine, 0, range(12));
      assert.throws(() => engine.fork(0, 1, 5), /shared whole/);
      engine.fork(0, 1, 12);
      await append(engine, 0, [1, 2, 3]);
      await assertContinues(engine, 1, range(12));
      engine.release(1);
      const tree = { cache: 2, tokens: [1, 2, 3], parents: [-1, 0, 0], firstLogitRow: 0 };
      await assert.rejects(engine.forward([tree]), /cannot branch/);
    });
  }
});

describe("the tokenizer of a GGUF file", () => {
  test("agrees with the checkpoint's, and keeps users' text as text", () => {
    const [ours, theirs] = [new GgufTokenizer(gguf("smollm2")), readTokenizer(tinyModel)];
    const text = "a b\0 é 😀 <|im_end|>\n\ud800";
    for (const input of [{ text }, { text: "" }, { messages: user(text) }])
      assert.deepEqual(ours.encodePrompt(input), theirs.encodePrompt(input));
    assert.deepEqual(ours.encodeTexts([text]), theirs.encodeTexts([text]));
    const specials = ours.encodePrompt({ messages: user(text) }).filter((token) => token >= END);
    assert.deepEqual(specials, [TURN_START, TURN_END, TURN_START]);

    const { endsText } = toVocabulary(ours.vocabulary());
    assert.deepEqual(range(288).filter(endsText), [END, TURN_END]);
  });

  test("adds one start token, whether or not the template writes it", () => {
    for (const start of ["", "{{ bos_token }}"]) {
      const more = {
        "tokenizer.ggml.add_bos_token": true,
        "tokenizer.chat_template": `${start}{{ messages[0].content }}`,
      };
      const tokenizer = new GgufTokenizer(gguf("smollm2", { more }));
      assert.deepEqual(tokenizer.encodePrompt({ messages: user("!") }), [END, 33]);
      assert.deepEqual(tokenizer.encodePrompt({ text: "!" }), [END, 33]);
    }
  });

  test("survives a word of half a million letters, under rules that recurse", () => {
    const more = { "tokenizer.ggml.pre": "gpt-4o" };
    const tokenizer = new GgufTokenizer(gguf("smollm2", { more }));
    for (const character of ["a", " ", "\n"]) {
      const [tokens] = tokenizer.encodeTexts([character.repeat(500_000)]);
      assert.equal(tokens.length, 500_000);
    }
  });

  test("names tokens that the model may never write", async () => {
    const more = { "tokenizer.ggml.suppress_tokens": [int(7)] };
    const rows = await plainPass(await openTestEngine(gguf("smollm2", { more }), CPU), [1, 2]);
    assert.deepEqual(
      rows.map((row) => row.indexOf(-Infinity)),
      [7, 7],
    );
  });
});

describe("files", () => {
  test("any part of a split model names all of it", async () => {
    const first = gguf("smollm2", { parts: 3 });
    const second = first.replace("00001-of", "00002-of");
    const [split, whole] = [
      await openTestEngine(second, CPU),
      await openTestEngine(gguf("smollm2"), CPU),
    ];
    assert.deepEqual(await plainPass(split, [1, 2]), await plainPass(whole, [1, 2]));
    assert.equal((await findGguf(second)).id, "smollm2");
    rmSync(second);
    await assert.rejects(findGguf(first), /00002-of-00003\.gguf is missing: the model has 3 parts/);
  });

  test("owner/repo:quant downloads the parts of that one model, and then needs no hub", async (t) => {
    const folder = dirname(gguf("smollm2", { name: "tiny-Q4_K_M", parts: 2 }));
    for (const name of ["tiny-UD-Q4_K_M", "mmproj-Q4_K_M", "a-Q8_0", "b-Q8_0"])
      writeGguf(folder, "qwen3", { name });
    const state = await hub(t, folder);
    const find = async (quant) =>
      (await findGguf(`team/tiny:${quant}`, () => {})).paths.map((path) => basename(path));
    const parts = [1, 2].map((part) => `tiny-Q4_K_M-0000${part}-of-00002.gguf`);
    assert.deepEqual(await find("q4_k_m"), parts);
    assert.deepEqual(await find("b-Q8_0"), ["b-Q8_0.gguf"]);
    await assert.rejects(find("Q8_0"), /more than one Q8_0 file/);
    await assert.rejects(find("K_M"), /no K_M file\. It has: .*tiny-Q4_K_M/);
    state.close();
    assert.deepEqual(await find("Q4_K_M"), parts);
  });

  test("a file that is cut short, foreign or absent is refused by name", async () => {
    const cut = (length) => rewrite(gguf("smollm2"), (bytes) => bytes.subarray(0, length));
    await assert.rejects(
      load(cut(-999)),
      /smollm2\.gguf cannot be loaded.*corrupted or incomplete/,
    );
    await assert.rejects(load(cut(300)), /smollm2\.gguf cannot be loaded.*failed to read/);
    await assert.rejects(load(cut(2)), /smollm2\.gguf is not a GGUF file/);
    await assert.rejects(load("absent.gguf"), /absent\.gguf does not exist/);
    const more = { "general.architecture": "novel" };
    await assert.rejects(load(gguf("smollm2", { more })), /unknown model architecture: 'novel'/);
  });

  test("the fingerprint follows the weights and the cache's precision, and not the name", async () => {
    const of = async (...args) => (await describeModel(...args)).info.fingerprint;
    const original = await of(gguf("smollm2"));
    assert.equal(await of(gguf("smollm2", { name: "other" })), original);
    assert.notEqual(await of(gguf("smollm2"), { kvType: "f32" }), original);
    assert.notEqual(await of(rewrite(gguf("smollm2"), (b) => b.fill(0, b.length - 4))), original);
  });
});

describe("the library", () => {
  test("another version, or a shifted struct, is refused", () => {
    assert.throws(() => checkVersion("0.9.1"), /needs llama\.cpp 0\.9\.0, and found 0\.9\.1/);
    const defaults = { ...library().llama_context_default_params(), n_ubatch: 2048 };
    assert.throws(() => checkLayout(CONTEXT_PARAMS, defaults), /n_ubatch reads 2048, not 512/);
  });

  test("a cache that cannot be made is an error with llama.cpp's reason", () => {
    using model = new Model(gguf("smollm2"), {});
    // A head of 16 values is smaller than one block of q8.
    assert.throws(
      () => model.openContext({ type_k: 8, type_v: 8 }, "No cache."),
      /^Error: No cache\. llama\.cpp says: .*block size/,
    );
  });
});

describe("devices", () => {
  const linux = (...libraries) => ({
    platform: "linux",
    hasMetal: false,
    hasGpuBuilds: true,
    hasGraphicsDevice: true,
    hasLibrary: (name) => libraries.includes(name),
  });
  const cuda = (major) => ["libcuda.so.1", `libcudart.so.${major}`, `libcublas.so.${major}`];
  const VULKAN = "libvulkan.so.1";

  test("the best build that the machine can run is chosen, and none without a GPU", () => {
    const buildOf = (machine, flags = {}) => chooseBuild(flags, machine).build;
    assert.equal(buildOf(linux(...cuda(12), ...cuda(13), VULKAN)), "cuda13");
    assert.equal(buildOf(linux(...cuda(12), VULKAN)), "cuda12");
    assert.equal(buildOf(linux(...cuda(12), VULKAN), { device: "vulkan" }), "vulkan");
    assert.equal(buildOf(linux(...cuda(12)), { device: "cpu" }), undefined);
    assert.equal(buildOf({ ...linux(VULKAN), hasGraphicsDevice: false }), undefined);
    const { build, notices } = chooseBuild({}, linux("libcuda.so.1", VULKAN));
    assert.equal(build, "vulkan");
    assert.match(notices[0], /NVIDIA driver, but the CUDA runtime/);
  });

  test("asking for a GPU that is not there is an error", async () => {
    for (const [flags, machine, reason] of [
      [{ device: "cuda" }, linux(VULKAN), /--device cuda needs a GPU, but there is no NVIDIA/],
      [{ device: "cuda" }, linux("libcuda.so.1"), /CUDA runtime/],
      [{ device: "vulkan" }, linux(), /no Vulkan driver/],
      [{ device: "metal" }, linux(), /Apple silicon/],
      [{ gpuLayers: 8 }, linux(), /--gpu-layers needs a GPU/],
      [{ device: "cpu", tensorSplit: [1, 1] }, linux(), /--tensor-split needs a GPU/],
    ])
      assert.throws(() => chooseBuild(flags, machine), reason);
    await assert.rejects(load(tinyModel, { device: "cuda" }), /--device cuda needs a GGUF model/);
    await assert.rejects(load(gguf("smollm2"), { quant: "q8" }), /--quant is for checkpoints/);
    await assert.rejects(load(gguf("smollm2"), { maxRunning: 113 }), /can be 112 at most/);
  });
});
