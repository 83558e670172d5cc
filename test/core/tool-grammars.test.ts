import assert from "node:assert/strict";
import { describe, test } from "node:test";
import Ajv from "ajv";
import addFormats from "ajv-formats";
import { listAllowed } from "../../core/grammar/grammar.ts";
import { parseJson } from "../../core/text/jinja/json.ts";
import { describeGrammar, writeGrammar } from "../../core/text/tools/answer-grammar.ts";
import { TOOL_FORMAT_NAMES, TOOL_FORMATS } from "../../core/text/tools/formats.ts";
import { listBranches } from "../../core/text/tools/parameter-types.ts";
import { writeCalls } from "../../core/text/tools/write-calls.ts";
import { openModel } from "../support/answers.ts";
import { openGrammars } from "../support/grammars.ts";
import { range, seeded } from "../support/random.ts";

const SCHEMA = {
  type: "object",
  properties: {
    city: { type: "string", description: "Any text." },
    code: { type: "string", pattern: "^[A-C]{2}$" },
    days: { type: "integer", minimum: 1, maximum: 9 },
    name: { type: "string", minLength: 1 },
    note: { type: ["string", "null"] },
    place: { $ref: "#/$defs/place" },
    unit: { enum: ["C", "F", null] },
  },
  required: ["days"],
  additionalProperties: false,
  $defs: { place: { type: "object", properties: { ok: { type: "boolean" } }, required: ["ok"] } },
};
const tools = [
  { name: "weather", parameters: JSON.stringify(SCHEMA), strict: true },
  { name: "now", strict: true },
];
const isValid = addFormats(new Ajv({ strict: false })).compile(SCHEMA);

/** A grammar library takes a while to start, so models with the same tokens share one. */
const libraries = new Map();
function open(formats, kind) {
  const model = openModel({ formats, kind });
  if (!libraries.has(kind)) libraries.set(kind, openGrammars(model.vocabulary));
  const grammars = libraries.get(kind);
  const build = (options) => {
    const request = describeGrammar(options, model.findRules(options));
    return request && writeGrammar(request, model.vocabulary);
  };
  const accepts = (text, options) => grammars.accepts(build(options), model.encode(text));
  return { ...model, grammars, build, accepts };
}

const write = (name, ...calls) =>
  writeCalls(
    TOOL_FORMATS[name],
    calls.map(([name, args]) => ({ name, arguments: parseJson(JSON.stringify(args)) })),
  );

/** Takes allowed tokens at random. Free text is ended by writing the start of some marker. */
function walk(model, spec, random, markers) {
  const matcher = model.grammars.open(spec);
  const tokens = [];
  let planned = [];
  while (tokens.length < 600 && !model.vocabulary.endsText(tokens.at(-1))) {
    const allowed = listAllowed(matcher.computeMask([]), Infinity);
    if (!allowed.includes(planned[0]))
      planned = allowed.length > 90 && random() < 0.7 ? model.encode(random.pick(markers)) : [];
    const plain = allowed.filter((token) => token < 128 || token > 255);
    const token = allowed.includes(planned[0])
      ? planned.shift()
      : random.pick(plain.length ? plain : allowed);
    tokens.push(token);
    if (!model.vocabulary.endsText(token)) matcher.advance([token]);
  }
  matcher.close();
  return tokens;
}

for (const name of TOOL_FORMAT_NAMES) {
  test(`${name}: the grammar takes the format's own calls, and allows only valid ones`, () => {
    const format = TOOL_FORMATS[name];
    const formats = { tools: name, reasoning: name === "gpt-oss" ? name : undefined };
    const random = seeded(1);
    for (const kind of ["special", "added"]) {
      const model = open(formats, kind);
      const good = ["weather", { city: "a < b\n", days: 2, place: { ok: true }, unit: "C" }];
      const calls = format.isSingle ? [good] : [good, ["now", {}]];
      for (const toolChoice of ["required", "auto"]) {
        assert.ok(
          model.accepts(write(name, ...calls), { tools, toolChoice }),
          `${kind} ${toolChoice}`,
        );
        assert.ok(
          !model.accepts(write(name, ["weather", { days: 10 }]), { tools, toolChoice }),
          `${kind} ${toolChoice}`,
        );
      }
      const loose = [{ ...tools[0], strict: false }, tools[1]];
      assert.ok(model.accepts(write(name, ["weather", { days: 10, x: "y" }]), { tools: loose }));
      const text =
        name === "gpt-oss" ? "<|channel|>final<|message|>No <b>call</b>." : "No <b>call</b>.";
      assert.ok(
        model.accepts(text, { tools }) && !model.accepts(text, { tools, toolChoice: "required" }),
      );

      const options = { tools, toolChoice: { name: "weather" } };
      const markers = ['"', format.pairs?.valueEnd || format.pairs?.quote || '"', "<|end|>"];
      let finished = 0;
      for (let run = 0; run < 2; run++) {
        const tokens = walk(model, model.build(options), random, markers);
        const { calls, reason } = model.parseTokens(tokens, options);
        if (reason === undefined) continue;
        finished++;
        const shown = Buffer.concat(tokens.map(model.vocabulary.bytesOf)).toString();
        assert.ok(calls.length === 1 && isValid(JSON.parse(calls[0][1])), `${shown} ${calls}`);
      }
      assert.ok(finished > 0);
    }
  });
}

describe("a grammar applies after the reasoning", () => {
  const responseFormat = { type: "json_object" };
  const call = write("hermes", ["weather", { days: 2 }]);
  for (const kind of ["special", "added"]) {
    test(`with ${kind} markers`, () => {
      const { accepts } = open({ tools: "hermes", reasoning: "think" }, kind);
      assert.ok(accepts('<think>```{</think>\n\n{"a": 1}', { responseFormat }));
      assert.ok(!accepts('<think>Hm</think>```json\n{"a": 1}', { responseFormat }));
      assert.ok(!accepts('<think>Hm</think>{{"a": 1}', { responseFormat }));
      assert.ok(!accepts("<think>Hm</think> {}", { responseFormat }));
      const choices = { responseFormat: { type: "regex", pattern: "yes|no" } };
      assert.ok(accepts("<think>Hm</think>\n\nyes", choices));
      for (const gap of [" ", "\n "]) assert.ok(!accepts(`<think>Hm</think>${gap}yes`, choices));
      assert.ok(accepts("Hm</think>{}", { responseFormat, prompt: "<think>\n" }));
      assert.ok(!accepts("<think>Hm</think>{}", { responseFormat, prompt: "<think></think>" }));
      assert.ok(accepts(`<think>Hm</think>Wait.\n${call}`, { tools }));
      assert.ok(!accepts(`<think>Hm</think>${call.replace("2", "20")}`, { tools }));
      assert.ok(
        accepts(call, { tools, responseFormat }) && accepts("{}", { tools, responseFormat }),
      );
    });
  }

  test("in gpt-oss's channels", () => {
    for (const kind of ["special", "added"]) {
      const { accepts } = open({ tools: "gpt-oss", reasoning: "gpt-oss" }, kind);
      const thought = "<|channel|>analysis<|message|>a < b<|end|><|start|>assistant";
      assert.ok(accepts(`${thought}<|channel|>final<|message|>{}`, { responseFormat }));
      assert.ok(!accepts(`${thought}<|channel|>final<|message|>Hi`, { responseFormat }));
    }
  });
});

test("a union that is too large to multiply out is left whole", () => {
  const anyOf = Array(128).fill({});
  assert.equal(listBranches({ anyOf }, {}).length, 128);
  for (const schema of [
    { anyOf: anyOf.map(() => ({ $ref: "#" })) },
    { anyOf, enum: range(1000) },
    { anyOf, ...range(1000) },
  ])
    assert.deepEqual(listBranches(schema, schema), [schema]);
});

test("what cannot be enforced is refused by name", () => {
  const { build } = open({ tools: "qwen3-coder" }, "added");
  const force =
    (schema, count = 1) =>
    () =>
      build({
        tools: Array(count).fill({ name: "f", parameters: JSON.stringify(schema) }),
        toolChoice: "required",
      });
  assert.throws(force({ minProperties: 1 }), /"minProperties"/);
  assert.throws(force({ properties: { a: { contains: {} } } }), /"contains"/);
  assert.throws(force({ required: [{ toString: 1 }] }), /#\/required must list strings/);
  assert.throws(force({ description: "a".repeat(60_000) }, 5), { code: "request_too_large" });
  assert.throws(() => build({ tools, toolChoice: { name: "other" } }), { param: "tool_choice" });
  const properties = Object.fromEntries(range(99).map((i) => [`p${i}`, { $ref: "#/$defs/big" }]));
  assert.throws(force({ properties, $defs: { big: { enum: range(2000) } } }), {
    code: "request_too_large",
  });
  assert.throws(force({ anyOf: Array(250).fill({}), required: range(400).map(String) }), {
    code: "request_too_large",
  });
  assert.throws(() => open({}, "added").build({ tools }), /--tool-format generic/);
});
