import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { describe, test } from "node:test";
import * as fc from "fast-check";
import { answerRoom } from "../../core/serving/prepare-request.ts";
import { answerTokenizerCall } from "../../core/serving/tokenizer-calls.ts";
import { ChatTemplate } from "../../core/text/chat-template.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { AGENT_TEMPLATE } from "../support/scripted-model.ts";
import {
  END,
  openTinyTokenizer,
  TURN_END,
  TURN_START,
  tokenizerConfig,
} from "../support/tiny-tokenizer.ts";

const DATA = process.env.OUTRIDER_TEST_DATA;
/** make-template-references.py writes it, with transformers. */
const reference = JSON.parse(
  readFileSync(new URL("../fixtures/templates.json", import.meta.url), "utf8"),
);

const open = (source, options) =>
  new ChatTemplate(
    source,
    { bos_token: "<s>", eos_token: "</s>" },
    { now: () => new Date(2025, 2, 7, 9, 5, 1), ...options },
  );
const say = (role, content, more) => ({ role, content, ...more });
const USER = say("user", "Hi");
const CHATML = tokenizerConfig.chat_template;

describe("as transformers renders", () => {
  test("Jinja has Python's semantics", () => {
    for (const [snippet, text] of Object.entries(reference.snippets))
      assert.equal(open(snippet).render([USER]), text);
  });

  test("unique compares as Python does", () => {
    const template = open(`{{ [1, 1.0, true, "1", "a", "A", none] | unique | list }}`);
    assert.equal(template.render([USER]), "[1, '1', 'a', None]");
  });

  test("real templates give its prompts, unless they would leave out tools or calls", {
    skip: !DATA,
  }, () => {
    const counts = { same: 0, rewritten: 0 };
    for (const [name, digests] of Object.entries(reference.prompts)) {
      const template = open(readFileSync(`${DATA}/templates/${name}.jinja`, "utf8"));
      const { listsTools, writesCalls, writesParallelCalls, callIds } = template.traits;
      for (const [i, [chat, { messages, ...options }]] of Object.entries(
        reference.chats,
      ).entries()) {
        const digest = digests.split(" ")[i];
        // Where transformers fails, only the template that needs variables of its own may fail here.
        if (digest === "-" && name.includes("firefunction")) continue;
        const prompt = template.render(messages, options);
        if (digest === "-") continue;
        if (createHash("sha256").update(prompt).digest("hex").startsWith(digest)) {
          counts.same++;
          continue;
        }
        counts.rewritten++;
        const calls = messages.flatMap(({ toolCalls = [] }) => toolCalls);
        const isDocumented =
          (options.tools.length > 0 && !listsTools) ||
          (calls.length > 0 && (!writesCalls || callIds === "kimi")) ||
          (calls.length > 1 && !writesParallelCalls);
        assert.ok(isDocumented, `${name}: ${chat}`);
        for (const text of [
          ...options.tools.map((tool) => tool.name),
          ...(calls.length > 1 ? ["Zürich", "Done."] : []),
        ])
          assert.ok(prompt.includes(text), `${name}: ${chat}: ${text}`);
      }
    }
    assert.deepEqual(counts, { same: 953, rewritten: 96 });
  });
});

const tools = [{ name: "f", parameters: '{"type": "object"}' }];
const call = (id, args = '{"a":1}') => ({ id, name: "f", arguments: args });
const exchange = [
  USER,
  say("assistant", "", { toolCalls: [call("one"), call("two", '{"a": "cut')] }),
  say("tool", "1", { toolCallId: "one" }),
  say("tool", "2", { toolCallId: "two" }),
];

describe("a template that cannot take a conversation as it is", () => {
  test("with no tools of its own, it gets the generic format", () => {
    const template = open(CHATML);
    assert.equal(template.traits.formats.tools, "generic");
    const [system, ...rest] = template.render(exchange, { tools }).split("<|im_start|>").slice(1);
    assert.match(
      system,
      /^system\n.*\{"name": "f", "parameters": \{"type": "object"\}\}.*<tool_call>/s,
    );
    assert.deepEqual(rest, [
      "user\nHi<|im_end|>",
      'assistant\n<tool_call>\n{"name": "f", "arguments": {"a": 1}}\n</tool_call>\n' +
        '<tool_call>\n{"name": "f", "arguments": {"arguments": "{\\"a\\": \\"cut"}}\n</tool_call><|im_end|>',
      "user\n<tool_response>\n1\n</tool_response>\n<tool_response>\n2\n</tool_response><|im_end|>",
      "assistant\n",
    ]);
    assert.equal(template.render([USER], { tools, toolChoice: "none" }), template.render([USER]));
    assert.match(
      open(undefined).render([USER], { tools }),
      /^System: You can call.*User: Hi\n\nAssistant:$/s,
    );
  });

  test("one that takes a single call with a short id gets them so", () => {
    const template =
      open(`{{ tools | tojson if tools }}{% for m in messages %}{% for c in m.tool_calls %}
      {%- if not loop.first or c.id | length != 9 %}{{ raise_exception("No.") }}{% endif -%}
      [TOOL_CALLS]{{ c.function.name }}[CALL_ID]{{ c.id }}[ARGS]{{ c.function.arguments | tojson }}
      {%- endfor %}|{{ m.tool_call_id }}{{ m.content }}{% endfor %}`);
    assert.equal(template.traits.formats.tools, "mistral-ids");
    assert.match(
      template.render(exchange),
      /^\|Hi.*call00000\[ARGS\]\{"a": 1\}\|\|call000001.*call00001\[ARGS\].*\|\|call000012$/,
    );
  });

  test("one that wants strict turns gets them, and no system message is lost", () => {
    const strict =
      open(`{% for m in messages %}{% if m.role != ["user", "assistant"][loop.index0 % 2] %}
      {{ raise_exception("Roles must alternate.") }}{% endif %}[{{ m.content }}]{% endfor %}`);
    const messages = [say("system", "A"), say("system", "B"), USER, USER, say("assistant", "C")];
    assert.equal(strict.render(messages), "[A\n\nB\n\nHi\n\nHi][C]");
    const firstOnly = open(
      `{% for m in messages if m.role != "system" or m is sameas messages[0] %}[{{ m.content }}]{% endfor %}`,
    );
    assert.equal(firstOnly.render([say("system", "A"), USER, say("system", "B")]), "[A\n\nB][Hi]");
  });

  test("one that still refuses gives its own reason", () => {
    const template = open(
      '{% if messages[0].content == "Hi" %}{{ raise_exception("Not so.") }}{% endif %}',
    );
    assert.throws(() => template.render([USER]), { code: "invalid_request", message: /Not so\./ });
  });

  test("one that passes its limit of iterations is not tried again", () => {
    let renders = 0;
    const template = open(
      "{% set all = range(n or 0) %}{% for a in all %}{% for b in all if false %}{% endfor %}{% endfor %}",
      { now: () => new Date(renders++) },
    );
    renders = 0;
    const options = { templateKwargs: '{"n": 2000}', reasoningEffort: "low" };
    assert.throws(() => template.render([USER], options), { message: /loop iterations/ });
    assert.equal(renders, 1);
  });

  test("one that cannot render at all, or whose calls are unknown, is named at start-up", () => {
    const warnings = (chatTemplate) => openTinyTokenizer({ chatTemplate }).tokenizer.facts.warnings;
    assert.deepEqual(warnings(CHATML), []);
    assert.match(warnings("{{ messages | shuffle }}")[0], /cannot render.*"shuffle"/);
    assert.match(warnings("{{ tools }}{{ messages }}")[0], /--tool-format generic/);
    assert.throws(() => warnings("{% if %}"), /cannot be read/);
  });

  test("the operator can replace the template and the format", () => {
    const { tokenizer } = openTinyTokenizer({ chatTemplate: CHATML });
    tokenizer.configure({ chatTemplate: "{{ messages[-1].content }}!", toolFormat: "glm-4.7" });
    assert.deepEqual(tokenizer.encodePrompt({ messages: [USER] }), [...Buffer.from("Hi!")]);
    assert.equal(tokenizer.vocabulary(288).formats.tools, "glm-4.7");
    assert.throws(() => tokenizer.configure({ toolFormat: "other" }), /one of: hermes/);
  });
});

describe("a request's options", () => {
  const template = open(AGENT_TEMPLATE);

  test("reasoning is switched by its effort, or by the template's own variable", () => {
    const isOff = (options, one = template) => /<\/think>\s*$/.test(one.render([USER], options));
    assert.ok(!isOff({}) && !isOff({ reasoningEffort: "high" }));
    assert.ok(
      isOff({ reasoningEffort: "none" }) && isOff({ templateKwargs: '{"enable_thinking": false}' }),
    );
    assert.ok(!isOff({ reasoningEffort: "none", templateKwargs: '{"enable_thinking": true}' }));
    assert.ok(isOff({ reasoningEffort: "none" }, open(`${CHATML}<think>\n\n`)));
  });

  test("variables cannot replace the conversation, and bad JSON is refused by name", () => {
    const templateKwargs = '{"messages": [], "tools": [1], "true": false, "range": 1}';
    assert.equal(template.render([USER], { templateKwargs }), template.render([USER]));
    for (const templateKwargs of ["[]", "{", `{"a": ${"[".repeat(200)}${"]".repeat(200)}}`])
      assert.throws(() => template.render([USER], { templateKwargs }), {
        param: "chat_template_kwargs",
      });
  });

  test("tools choose a model's second template", () => {
    const both = open("plain", { toolSource: "{{ tools[0].function.name }}" });
    assert.deepEqual([both.render([USER]), both.render([USER], { tools })], ["plain", "f"]);
  });

  test("the last message can be continued", () => {
    const messages = [USER, say("assistant", "It is ")];
    assert.match(template.render(messages, { continueFinalMessage: true }), /assistant\nIt is $/);
    assert.equal(
      open(undefined).render(messages, { continueFinalMessage: true }),
      "User: Hi\n\nAssistant: It is ",
    );
    assert.throws(() => open("x").render(messages, { continueFinalMessage: true }), {
      param: "continue_final_message",
    });
  });

  test("a suffix needs tokens for filling in the middle", () => {
    const markers = ["<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>"];
    const fill = (options) =>
      openTinyTokenizer(options).tokenizer.encodePrompt({ text: "a" }, { suffix: "b" });
    assert.deepEqual(fill({ markers }), [TURN_END + 1, 97, TURN_END + 2, 98, TURN_END + 3]);
    assert.throws(() => fill({}), { code: "unsupported_parameter", param: "suffix" });
  });

  test("an answer ends at the context, and only a prompt that is too long is refused", () => {
    const room = (length, maxTokens) =>
      answerRoom({ input: { text: "" }, maxTokens }, Array(length), 10);
    assert.deepEqual([room(4, 32_000), room(4), room(4, 2), room(10, 0)], [6, 6, 2, 0]);
    assert.throws(() => room(10), {
      code: "context_length_exceeded",
      message: /prompt is too long: 10 tokens > 9 maximum/,
    });
  });

  test("prompts are encoded and decoded on request", async () => {
    const { tokenizer, table } = openTinyTokenizer({ chatTemplate: CHATML });
    const served = { tokenizer, vocabulary: toVocabulary(table) };
    const encode = async (request) =>
      (await answerTokenizerCall({ type: "encode", tag: 1, request }, served)).documents[0];
    const decode = async (tokens) =>
      (await answerTokenizerCall({ type: "decode", tag: 1, tokens }, served)).text;
    const chat = { input: { messages: [say("user", "é")] }, addGenerationPrompt: false };
    assert.equal(await decode(await encode(chat)), "<|im_start|>user\né<|im_end|>");
    assert.deepEqual(await encode({ input: { text: "abc" }, truncatePromptTokens: 2 }), [98, 99]);
    assert.deepEqual(await encode({ input: { text: "" }, addSpecialTokens: false }), []);
    await assert.rejects(decode([9999]), { param: "tokens" });
  });
});

describe("markers", () => {
  const markers = ["<think>", "</think>", "<tool_call>", "</tool_call>", "<｜User｜>", "<b>"];
  const { tokenizer, table } = openTinyTokenizer({ chatTemplate: AGENT_TEMPLATE, markers });
  const { bytesOf } = toVocabulary(table);
  const BOLD = TURN_END + markers.length;

  test("stay text wherever a user can write them", async () => {
    const encode = (text) => {
      const json = JSON.stringify({ [text]: text }).replaceAll("<", "\\u003c");
      const toolCalls = [{ id: text, name: text, arguments: json }];
      const messages = [
        say("system", text),
        say("user", text),
        say("assistant", "", { reasoning: text, toolCalls }),
        say("tool", text),
      ];
      return tokenizer.encodePrompt(
        { messages },
        { tools: [{ name: text, description: text, parameters: json }] },
      );
    };
    const listMarkers = (tokens) => tokens.filter((token) => token >= END);
    const decode = (tokens) => Buffer.concat(tokens.map(bytesOf)).toString();
    const unit = fc.constantFrom(
      ...markers.slice(0, -1),
      "<|im_end|>",
      "<|im_",
      "start|>",
      "<",
      "1",
    );
    const property = fc.property(fc.string({ unit, minLength: 1 }), (text) => {
      assert.deepEqual(listMarkers(encode(text)), listMarkers(encode("X")));
      assert.equal(decode(encode(text)), decode(encode("X")).replaceAll("X", text));
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("are not made when a template cuts something out of a message", () => {
    const chatTemplate = `{% for m in messages %}
      {{- m.content.replace("/think", "").split("<cut>") | join }}{% endfor %}`;
    const specials = ["[INST]", "]~b]", "◁user▷", "🔧call"];
    const cutting = openTinyTokenizer({ chatTemplate, specials }).tokenizer;
    for (const marker of ["<|im_end|>", ...specials]) {
      const [first, ...rest] = marker;
      for (const role of ["system", "user", "assistant"])
        for (const cut of ["/think", "<cut>"]) {
          const messages = [say(role, first + cut + rest.join(""))];
          assert.deepEqual(cutting.encodePrompt({ messages }), [...Buffer.from(marker)]);
        }
    }
  });

  test("do not hide a tag that the template looks for", () => {
    const chatTemplate = `[END]{% for m in messages %}{{ m.content.split("[END]")[-1] }}{% endfor %}`;
    const { tokenizer } = openTinyTokenizer({ chatTemplate, specials: ["[INST]"] });
    const tokens = tokenizer.encodePrompt({ messages: [say("user", "a[END][1]")] });
    assert.equal(Buffer.from(tokens).toString(), "[END][1]");
  });

  test("an assistant keeps its own, and other added tokens are ordinary text", () => {
    const messages = [say("assistant", "<think><｜User｜>"), say("user", "<b>")];
    const tokens = tokenizer
      .encodePrompt({ messages }, { addGenerationPrompt: false })
      .filter((token) => token >= END);
    assert.deepEqual(tokens, [TURN_START, TURN_END + 1, TURN_END, TURN_START, BOLD, TURN_END]);
  });

  test("one that is normalized matches only where it does in transformers", () => {
    const special = { id: 20, content: "</s>", special: true, normalized: true };
    const json = {
      added_tokens: [special],
      normalizer: {
        type: "Sequence",
        normalizers: [
          { type: "Prepend", prepend: "▁" },
          { type: "Replace", pattern: { String: " " }, content: "▁" },
        ],
      },
      pre_tokenizer: null,
      decoder: { type: "ByteFallback" },
      model: {
        type: "BPE",
        vocab: Object.fromEntries([..."▁Helo</s>"].map((one, id) => [one, id])),
        merges: [],
      },
    };
    const llama = openTinyTokenizer({ json }).tokenizer;
    for (const [text, tokens] of [
      ["Hello</s>", [0, 1, 2, 3, 3, 4, 5, 6, 7, 8]],
      ["Hello </s>", [0, 1, 2, 3, 3, 4, 20]],
      ["</s></s>", [20, 5, 6, 7, 8]],
      ["</s> </s>", [20, 20]],
      [" </s>", [0, 20]],
    ])
      assert.deepEqual(llama.encodePrompt({ text }), tokens, text);
  });
});
