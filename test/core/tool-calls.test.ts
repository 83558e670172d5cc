import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { describe, test } from "node:test";
import * as fc from "fast-check";
import { ChatTemplate } from "../../core/text/chat-template.ts";
import { parseJson } from "../../core/text/jinja/json.ts";
import { findTrigger, TOOL_FORMAT_NAMES, TOOL_FORMATS } from "../../core/text/tools/formats.ts";
import { writeCalls } from "../../core/text/tools/write-calls.ts";
import { openModel } from "../support/answers.ts";

const DATA = process.env.OUTRIDER_TEST_DATA;
const RUNS = 12;
const KINDS = ["special", "added", "text"];

const PROPERTIES = {
  text: { type: "string" },
  count: { type: "integer" },
  ratio: { type: "number" },
  flag: { type: "boolean" },
  note: { anyOf: [{ $ref: "#/$defs/note" }, { type: "null" }] },
  list: { type: "array", items: { type: "string" } },
  nested: { type: "object" },
};
const parameters = JSON.stringify({
  type: "object",
  properties: PROPERTIES,
  $defs: { note: { type: "string" } },
});
const tools = ["f", "get_weather", "files.read-2"].map((name) => ({
  name,
  description: "A tool.",
  parameters,
}));

const unit = fc.constantFrom(..."ab 1\n\t\"'\\{}[](),:<>/é🐀", "true", "  ", "</", "\\n");
const text = fc.string({ unit, maxLength: 8 });
const call = fc.record(
  {
    name: fc.constantFrom(...tools.map(({ name }) => name)),
    args: fc.record(
      {
        text,
        count: fc.integer(),
        ratio: fc.constantFrom(0.5, -2.25, 1e-7),
        flag: fc.boolean(),
        note: fc.option(text),
        list: fc.array(text, { maxLength: 2 }),
        nested: fc.record(
          { a: text, true: fc.constantFrom(null, false, [1, { b: [] }]) },
          { noNullPrototype: true },
        ),
      },
      { requiredKeys: [], noNullPrototype: true },
    ),
  },
  { noNullPrototype: true },
);
const calls = fc.array(call, { minLength: 1, maxLength: 3 });
const steps = fc.record({
  sizes: fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1, maxLength: 4 }),
  resumeAt: fc.nat(12),
});
const decodeCalls = (answer) =>
  answer.calls.map(([name, json]) => ({ name, args: JSON.parse(json) }));

describe("calls parse back the same, however tokens are grouped and wherever an answer resumes", () => {
  test("as each format writes them", async () => {
    for (const name of TOOL_FORMAT_NAMES) {
      const format = TOOL_FORMATS[name];
      const formats = { tools: name, reasoning: name === "gpt-oss" ? name : undefined };
      const models = KINDS.map((kind) => openModel({ formats, kind }));
      const property = fc.property(fc.nat(2), calls, steps, (kind, all, steps) => {
        const made = format.isSingle ? all.slice(0, 1) : all;
        const written = made.map(({ name, args }) => ({
          name,
          arguments: parseJson(JSON.stringify(args)),
        }));
        const answer = models[kind].parse(writeCalls(format, written), { tools }, steps);
        assert.deepEqual(decodeCalls(answer), made, name);
        assert.deepEqual([answer.content, answer.reason], ["", "tool_calls"], name);
      });
      await fc.assert(property, { seed: 1, numRuns: RUNS });
    }
  });

  const TEMPLATES = {
    "Qwen-Qwen3-0.6B": "hermes",
    "Qwen-Qwen2.5-7B-Instruct": "hermes",
    "NousResearch-Hermes-3-Llama-3.1-8B-tool_use": "hermes",
    "Qwen3-Coder": "qwen3-coder",
    "Qwen3.5-4B": "qwen3-coder",
    "NVIDIA-Nemotron-3-Nano-30B-A3B-BF16": "qwen3-coder",
    "meta-llama-Llama-3.1-8B-Instruct": "llama3",
    "mistralai-Ministral-3-14B-Reasoning-2512": "mistral",
    "Mistral-Small-3.2-24B-Instruct-2506": "mistral-ids",
    "mistralai-Mistral-Nemo-Instruct-2407": "mistral-nemo",
    "trl-deepseekv3": "deepseek-v3",
    "deepseek-ai-DeepSeek-V3.1": "deepseek-v3.1",
    "deepseek-ai-DeepSeek-V3.2": "deepseek-v3.2",
    "deepseek-ai-DeepSeek-V4": "deepseek-v4",
    "GLM-4.6": "glm-4.5",
    "GLM-4.7-Flash": "glm-4.7",
    "google-gemma-4-31B-it": "gemma4",
    "openai-gpt-oss-120b": "gpt-oss",
    "moonshotai-Kimi-K2": "kimi-k2",
    "Kimi-K2-Thinking": "kimi-k2",
    "MiniMax-M2": "minimax-m2",
    "ByteDance-Seed-OSS": "seed-oss",
    "tencent-Hy3": "hunyuan3",
    Cohere2MoE: "cohere",
    "ibm-granite-granite-3.3-2B-Instruct": "granite3",
    "NVIDIA-Nemotron-Nano-v2": "nemotron2",
    "unsloth-Apriel-1.5": "apriel",
    "meetkai-functionary-medium-v3.1": "functionary",
    "trl-llama3": "generic",
  };

  for (const [file, name] of Object.entries(TEMPLATES)) {
    test(`as ${file} renders them`, { skip: !DATA }, async () => {
      const source = readFileSync(`${DATA}/templates/${file}.jinja`, "utf8");
      const template = new ChatTemplate(source, { bos_token: "<s>", eos_token: "</s>" });
      const { formats } = template.traits;
      assert.equal(formats.tools, name);
      const format = TOOL_FORMATS[name];
      const models = KINDS.map((kind) => openModel({ formats, kind }));
      const property = fc.property(fc.nat(2), calls, steps, (kind, all, steps) => {
        const made = format.isSingle ? all.slice(0, 1) : all;
        const toolCalls = made.map(({ name, args }, i) => ({
          id: `call_${i}`,
          name,
          arguments: JSON.stringify(args),
        }));
        const messages = [
          { role: "user", content: "QUESTION" },
          { role: "assistant", content: "", toolCalls },
        ];
        const turn = template
          .render(messages, { tools, addGenerationPrompt: false })
          .split("QUESTION")[1];
        const start = name === "gpt-oss" ? " to=" : findTrigger(format) || "{";
        // The model's end token stops it there.
        const answer = models[kind].parse(
          turn.slice(turn.indexOf(start)).split("<|call|>")[0],
          { tools },
          steps,
        );
        assert.deepEqual(decodeCalls(answer), made);
      });
      await fc.assert(property, { seed: 1, numRuns: RUNS });
    });
  }
});

test("any text gives the same answer however it is grouped, and is cut off cleanly anywhere", async () => {
  for (const name of TOOL_FORMAT_NAMES) {
    const reasoning = ["gpt-oss", "gemma4"].includes(name) ? name : "think";
    const model = openModel({ formats: { tools: name, reasoning }, kind: "special" });
    const args = parseJson('{"text": "a🐀", "list": ["b"]}');
    const tokens = model.encode(
      `<think>Hm</think>${writeCalls(TOOL_FORMATS[name], [{ name: "f", arguments: args }])}`,
    );
    const damaged = fc
      .array(fc.tuple(fc.nat(tokens.length), fc.nat(30)), { maxLength: 6 })
      .map((cuts) => cuts.flatMap(([at, length]) => tokens.slice(at, at + length)));
    const property = fc.property(fc.nat(tokens.length), damaged, steps, (kept, rest, steps) => {
      const all = [...tokens.slice(0, kept), ...rest, 33];
      const options = { tools, maxTokens: all.length };
      const answer = model.parseTokens(all, options, steps);
      assert.deepEqual(answer, model.parseTokens(all, options));
      assert.equal(answer.reason, "length");
      assert.ok(
        [answer.content, answer.reasoning, ...answer.calls.flat()].every((one) =>
          one.isWellFormed(),
        ),
      );
      model.parseTokens([...all, model.encode("<|im_end|>")[0]], { tools });
    });
    await fc.assert(property, { seed: 1, numRuns: RUNS });
  }
});

const qwen = openModel({ formats: { tools: "hermes", reasoning: "think" } });
const coder = openModel({ formats: { tools: "qwen3-coder", reasoning: "think" } });
const harmony = openModel({ formats: { tools: "gpt-oss", reasoning: "gpt-oss" }, kind: "special" });
const hermes = (args) => `<tool_call>\n{"name": "f", "arguments": ${args}}\n</tool_call>`;
const xml = (key, value) =>
  `<tool_call>\n<function=f>\n<parameter=${key}>\n${value}\n</parameter>\n</function>\n</tool_call>`;

/** Checks an answer a token at a time, and all in one step. */
function check(model, text, expected, options = {}) {
  const reason = expected.calls ? "tool_calls" : "stop";
  for (const sizes of [[1], [1000]]) {
    const answer = model.parse(text, { tools, ...options }, { sizes });
    assert.deepEqual(answer, { reasoning: "", content: "", calls: [], reason, ...expected });
  }
}

describe("faults that users of other servers reported", () => {
  test("one step ends the reasoning and opens a call", () => {
    check(qwen, `<think>Write.</think>${hermes("{}")}`, {
      reasoning: "Write.",
      calls: [["f", "{}"]],
    });
  });

  test("one step ends a call and begins the next", () => {
    const calls = [
      ["f", '{"count": 1}'],
      ["f", '{"count": 2}'],
    ];
    check(qwen, calls.map(([, args]) => hermes(args)).join("\n"), { calls });
  });

  test("one step ends the reasoning and opens an object", () => {
    const responseFormat = { type: "json_object" };
    check(
      qwen,
      '<think>Hm</think>{"a": 1}',
      { reasoning: "Hm", content: '{"a": 1}' },
      { responseFormat },
    );
  });

  test("a call with no arguments has {}", () => {
    const calls = [["f", "{}"]];
    for (const args of ["{}", "null", '""']) check(qwen, hermes(args), { calls });
    check(qwen, '<tool_call>{"name": "f"}</tool_call>', { calls });
    check(coder, "<tool_call>\n<function=f>\n</function>\n</tool_call>", { calls });
  });

  test("a space at the edge of text beside a call is kept", () => {
    check(qwen, ` Looking. \n${hermes("{}")} Done. `, {
      content: " Looking.  Done. ",
      calls: [["f", "{}"]],
    });
  });

  test("an indented value keeps its white space", () => {
    check(coder, xml("text", "\n    return 1\n  "), {
      calls: [["f", '{"text": "\\n    return 1\\n  "}']],
    });
  });
});

describe("arguments", () => {
  test("JSON passes through as it was written", () => {
    const args = '{"count":12345678901234567890,\n "2":1.0,"text":"\\u00e9</tool_call>"}';
    check(qwen, hermes(args), { calls: [["f", args]] });
    check(coder, xml("ratio", "1.50"), { calls: [["f", '{"ratio": 1.50}']] });
  });

  test("they may come before the name, as a string, or with the wrong number of braces", () => {
    const calls = [["f", '{"count": 1}']];
    check(qwen, '<tool_call>{"arguments": {"count": 1}, "name": "f"}</tool_call>', { calls });
    check(qwen, hermes('"{\\"count\\": 1}"'), { calls });
    check(qwen, '<tool_call>{"name": "f", "arguments": {"count": 1}</tool_call>', { calls });
    check(qwen, hermes('{"count": 1}}'), { calls });
  });

  test("a malformed schema does not end the answer", () => {
    const bad = { toString: 1 };
    for (const a of [{ type: ["string", bad] }, { type: "string", minLength: bad }]) {
      const tools = [{ name: "f", parameters: JSON.stringify({ properties: { a } }) }];
      check(coder, xml("a", "1"), { calls: [["f", '{"a": "1"}']] }, { tools });
    }
  });

  test("the schema gives a raw value its type", () => {
    for (const [key, value, json] of [
      ["text", "null", '"null"'],
      ["text", '"a"', '"\\"a\\""'],
      ["text", "a</parameter>b", '"a</parameter>b"'],
      ["note", "None", "null"],
      ["note", "12", '"12"'],
      ["count", "many", '"many"'],
      ["other", "[1]", "[1]"],
    ])
      check(coder, xml(key, value), { calls: [["f", `{"${key}": ${json}}`]] });
  });

  test("a call that is cut off is left incomplete, and never becomes content", () => {
    for (const [model, text] of [
      [qwen, hermes('{"text": "abc"}')],
      [coder, xml("text", "abc")],
    ]) {
      const cutAfter = (end) => model.encode(text.slice(0, text.indexOf(end) + end.length)).length;
      check(
        model,
        text,
        { calls: [["f", '{"text": "ab']], reason: "length" },
        { maxTokens: cutAfter("ab") },
      );
      check(model, text, { reason: "length" }, { maxTokens: 5 });
    }
  });
});

describe("content", () => {
  test("what only looks like a call stays text", () => {
    for (const content of [
      "Use <tool_call> tags. ",
      "<tool_call>{no}</tool_call>",
      "a <tool_",
      "\n",
    ])
      check(openModel({ formats: { tools: "generic" }, kind: "text" }), content, { content });
    const content = '{"name": "Ada", "parameters": {}}';
    check(openModel({ formats: { tools: "llama3" } }), content, { content });
    check(qwen, hermes("{}"), { content: hermes("{}") }, { toolChoice: "none" });
  });

  test("a marker that is a special token counts only as that token", () => {
    const mistral = openModel({ formats: { tools: "mistral" }, kind: "special" });
    const tokens = [...Buffer.from("[TOOL_CALLS]f[ARGS]{}"), ...mistral.encode("<|im_end|>")];
    assert.equal(mistral.parseTokens(tokens, { tools }).content, "[TOOL_CALLS]f[ARGS]{}");
  });

  test("a stop string applies to content alone", () => {
    const text = `<think>a;</think>b${hermes('{"text": ";"}')}c;d`;
    check(
      qwen,
      text,
      { reasoning: "a;", content: "bc", calls: [["f", '{"text": ";"}']] },
      { stop: [";"] },
    );
  });

  test("without parallel calls, the answer ends with its first", () => {
    check(qwen, hermes("{}").repeat(2), { calls: [["f", "{}"]] }, { parallelToolCalls: false });
  });
});

describe("reasoning", () => {
  test("the prompt decides where the answer starts", () => {
    const separated = { reasoning: "Hm.", content: "  Hi" };
    check(qwen, "<think>\nHm.\n</think>\n\n  Hi", separated);
    check(qwen, "Hm.\n</think>\n\n  Hi", separated, { prompt: "<think>\n" });
    check(qwen, "Hm.</think>  Hi", separated, {
      prompt: "<|im_start|><think>So. ",
      continueFinalMessage: true,
    });
    check(
      qwen,
      "Hi",
      { content: "Hi" },
      { prompt: "<think><|im_start|>", continueFinalMessage: true },
    );
    check(qwen, "<think>a", { content: "<think>a" }, { prompt: "<think></think>\n" });
    check(qwen, " Write <think>", { content: " Write <think>" });
  });

  test("the line feeds after it are not content, even if nothing follows", () => {
    check(qwen, "<think>a</think>\n\n", { reasoning: "a", content: "" });
  });

  test("a call inside it is not made", () => {
    check(qwen, `<think>${hermes("{}")}</think>No.`, { reasoning: hermes("{}"), content: "No." });
  });

  test("it stays in the text for a reader that does not take it apart", () => {
    const content = "<think>a</think>b";
    check(qwen, content, { content }, { tools: [], separateReasoning: false });
  });

  test("gpt-oss's channels are reasoning, content and calls", () => {
    const thought = "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant";
    check(
      harmony,
      `${thought}<|channel|>final<|message|>Hi`,
      { reasoning: "Hm.", content: "Hi" },
      { tools: [] },
    );
    const preamble = "<|channel|>commentary<|message|>On it.<|end|><|start|>assistant";
    const call = "<|channel|>commentary to=functions.f <|constrain|>json<|message|>{}";
    check(harmony, thought + preamble + call, {
      reasoning: "Hm.",
      content: "On it.",
      calls: [["f", "{}"]],
    });
  });
});
