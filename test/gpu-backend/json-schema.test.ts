/** What schemas and Lark helpers allow, on the real library. Ajv is the judge of validity. */
import assert from "node:assert/strict";
import { test } from "node:test";
import Ajv from "ajv";
import Ajv2020 from "ajv/dist/2020.js";
import addFormats from "ajv-formats";
import { FORMATS } from "../../core/grammar/formats.ts";
import { listAllowed } from "../../core/grammar/grammar.ts";
import * as lark from "../../core/grammar/lark.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { decode, END, encode, MARKER, openGrammars, TABLE } from "../support/grammars.ts";
import { range, seeded } from "../support/random.ts";

const grammars = openGrammars(toVocabulary(TABLE));
const PARAM = "response_format";
const toSpec = (body, more = "") => ({ lark: `start: ${body}\n${more}`, param: PARAM });
const accepts = (body, text) => grammars.accepts(toSpec(body), encode(text));
const acceptsJson = (schema, text) => accepts(lark.larkJson(schema, PARAM), text);
const object = (properties, more) => ({
  type: "object",
  properties,
  required: Object.keys(properties),
  ...more,
});

/** Picks allowed tokens at random, and those that close something more often, until the end token. */
function writeAtRandom(spec, random) {
  const matcher = grammars.open(spec);
  const tokens = [];
  while (tokens.length < 600) {
    const allowed = listAllowed(matcher.computeMask([]), Number.POSITIVE_INFINITY);
    const closing = allowed.filter((token) => token === END || /^["}\],@:]/.test(decode([token])));
    const token = random.pick(closing.length > 0 && random() < 0.15 ? closing : allowed);
    if (token >= END) break;
    matcher.advance([token]);
    tokens.push(token);
  }
  matcher.close();
  return tokens.length < 600 ? decode(tokens) : undefined;
}

function assertOnlyValid(schema, runs) {
  const isOld = JSON.stringify(schema).includes('"items":[');
  const ajv = addFormats(new (isOld ? Ajv : Ajv2020)({ strict: false, logger: false }));
  const validate = ajv.compile(schema);
  const spec = toSpec(lark.larkJson(schema, PARAM));
  const texts = range(runs).flatMap((seed) => writeAtRandom(spec, seeded(seed)) ?? []);
  assert.ok(texts.length >= runs / 2, `${texts.length} answers ended: ${JSON.stringify(schema)}`);
  for (const text of texts)
    assert.ok(validate(JSON.parse(text)), `${JSON.stringify(schema)}: ${text}`);
}

const pet = (kind) => object({ kind: { const: kind }, age: { type: "integer", minimum: 0 } });
const PETS = {
  $defs: { cat: pet("cat"), dog: pet("dog") },
  oneOf: [{ $ref: "#/$defs/cat" }, { $ref: "#/$defs/dog" }, { type: "null" }],
};

test("whatever the masks allow is valid under the schema", () => {
  for (const schema of [
    PETS,
    object({
      name: { type: "string", minLength: 2, maxLength: 5 },
      "é\n😀": { enum: ["a", 1, null] },
    }),
    object(
      { n: { type: "number", exclusiveMinimum: -1.5, maximum: 2 } },
      { additionalProperties: false },
    ),
    { type: "integer", multipleOf: 3, minimum: -20, exclusiveMaximum: 99 },
    { type: "array", items: { type: "boolean" }, minItems: 1, maxItems: 3, uniqueItems: false },
    { type: "array", prefixItems: [{ const: { a: [1] } }, { type: "null" }], items: false },
    { type: "array", items: [{ type: "boolean" }], additionalItems: { const: 1 } },
    {
      type: "object",
      patternProperties: { "^x\\d$": { type: "null" } },
      additionalProperties: false,
    },
    { allOf: [object({ a: { type: "boolean" } }), object({ b: { const: 2 } })] },
    object({ next: { anyOf: [{ type: "null" }, { $ref: "#" }] } }, { additionalProperties: false }),
    { type: "string", nullable: true, pattern: "^[a-c]{2}/\\w$" },
  ]) {
    assertOnlyValid(schema, 12);
  }
});

test("whatever the masks allow is valid under each format, also beside a length", () => {
  for (const format of FORMATS.keys()) {
    const type = format.startsWith("int") ? "number" : "string";
    assertOnlyValid({ type, format }, 12);
    grammars
      .open(toSpec(lark.larkJson({ type, format, minLength: 1, maxLength: 2083 }, PARAM)))
      .close();
  }
});

test("formats allow ordinary values, and not the near misses", () => {
  for (const [format, good, bad] of [
    ["date", "2024-02-29", "2100-02-29"],
    ["date-time", "2025-12-31T23:59:59.5+01:00", "2025-12-31T10:00:60Z"],
    ["email", "first.last+tag@mail.example.org", "root@localhost"],
    ["uri", "https://example.org:8080/a%20b?c=d#e", "example.org"],
    ["uri-reference", "../a?b", "a b"],
    ["ipv6", "2001:db8::1", "1::2::3"],
    ["duration", "P1DT2H", "P1H"],
  ]) {
    const results = [good, bad].map((text) => acceptsJson({ format }, JSON.stringify(text)));
    assert.deepEqual(results, [true, false], format);
  }
});

test("a keyword that cannot be enforced is refused by name, wherever it is", () => {
  const overlapping = [{ type: "integer" }, { type: "number" }];
  for (const [keyword, value, more] of [
    ["not", { type: "string" }],
    ["if", { type: "string" }, JSON.parse('{"then": false}')],
    ["contains", { type: "string" }],
    ["uniqueItems", true],
    ["propertyNames", { maxLength: 3 }],
    ["unevaluatedProperties", false],
    ["unevaluatedItems", false],
    ["dependencies", { a: ["b"] }],
    ["dependentRequired", { a: ["b"] }],
    ["dependentSchemas", { a: false }],
    ["$dynamicRef", "#a"],
    ["$ref", "other.json#/a"],
    ["$ref", "#/constructor"],
    ["oneOf", overlapping],
    ["oneOf", [pet("cat"), { ...pet("dog"), required: [], properties: {} }]],
    ["pattern", "^(?!a)"],
    ["patternProperties", { a: {}, b: {} }],
    ["maxProperties", 2, { properties: { a: {}, b: {}, c: {} } }],
  ]) {
    const part = { [keyword]: value, ...more };
    for (const schema of [part, { items: { $ref: "#/x/y" }, x: { y: part } }]) {
      assert.throws(
        () => acceptsJson(schema, ""),
        ({ code, param, message }) =>
          code === "unsupported_parameter" && param === PARAM && message.includes(`"${keyword}"`),
        JSON.stringify(schema),
      );
    }
  }
});

test("a keyword's name is harmless as a property, in an annotation or in an unused definition", () => {
  const schema = {
    ...object(JSON.parse('{"not": {"default": {"if": 1}}, "__proto__": {"const": 1}}')),
    $defs: { unused: { uniqueItems: true } },
  };
  assert.ok(acceptsJson(schema, '{"not": 1, "__proto__": 1}'));
  assert.ok(!acceptsJson(schema, '{"not": 1, "__proto__": 2}'));
});

test("neither a declared draft nor the library's own options can switch a keyword off", () => {
  assert.ok(!acceptsJson({ $schema: "http://json-schema.org/draft-04/schema#", const: 1 }, "2"));
  const options = { "x-guidance": { coerce_one_of: true, whitespace_flexible: true } };
  assert.throws(() => acceptsJson({ oneOf: [{}, {}], ...options }, "1"), /"oneOf"/);
  assert.ok(!acceptsJson({ items: options, ...options }, "[ [ ] ]"));
});

test("references resolve by pointer, by anchor and by id", () => {
  const $defs = {
    "a/b c": { const: 1 },
    b: { $anchor: "b", const: 1 },
    c: { $id: "c.json", const: 1 },
  };
  for (const $ref of ["#/$defs/a~1b%20c", "#b", "c.json", "https://example.org/s#/$defs/b"]) {
    const schema = { $id: "https://example.org/s", $defs, $ref };
    assert.deepEqual([acceptsJson(schema, "1"), acceptsJson(schema, "2")], [true, false], $ref);
  }
});

test("a malformed, empty, deep or large schema gets an error that says so", () => {
  const deep = range(5000).reduce((items) => ({ items }), {});
  const repeated = {
    items: range(9).reduce((items) => ({ items }), { ...range(3000) }),
    anyOf: range(9).map((depth) => ({ $ref: `#${"/items".repeat(depth + 1)}` })),
  };
  for (const [schema, code, message] of [
    [{ properties: { a: 1 } }, "invalid_request", /#\/properties\/a is not a schema/],
    [{ anyOf: {} }, "invalid_request", /must be an array/],
    [undefined, "invalid_request", /is not a schema/],
    [{ type: "text" }, "invalid_request", /Invalid type: text$/],
    [{ type: "string", pattern: "(" }, "invalid_request", /unclosed group/],
    [{ type: "integer", minimum: 2, maximum: 1 }, "invalid_request", /Unsatisfiable/],
    [false, "invalid_request", /Unsatisfiable/],
    [deep, "invalid_request", /100 levels/],
    [{ anyOf: [{ $ref: "#" }, ...Array(3000).fill({})] }, "request_too_large", /5000 subschemas/],
    [{ const: "a".repeat(70_000) }, "request_too_large", /65536 characters at most/],
    [repeated, "request_too_large", /20000 keywords/],
    [{ $id: `a:/${"b".repeat(1024)}`, items: { $ref: "#" } }, "unsupported_parameter", /"\$ref"/],
  ]) {
    assert.throws(() => acceptsJson(schema, ""), { code, message, param: PARAM });
  }
});

test("the only whitespace is one space after a comma or a colon", () => {
  assert.ok(acceptsJson({}, '{"a": [1, "é 😀"]}'));
  for (const text of [" {}", "{} ", "{ }", "[1,  2]", '{"a":\n1}'])
    assert.ok(!acceptsJson({}, text), text);
});

test("a tool's arguments have only declared keys, unless its schema asks for others", () => {
  const allows = (schema, text) => accepts(lark.larkArguments(schema, PARAM), text);
  const named = object({ a: { type: "object" } });
  assert.ok(allows(named, '{"a": {"free": 1}}'));
  assert.ok(!allows(named, '{"a": {}, "b": 1}'));
  assert.ok(acceptsJson(named, '{"a": {}, "b": 1}'));
  assert.ok(!allows(object({}), '{"b": 1}'));
  assert.ok(!allows(PETS, '{"kind": "dog", "age": 1, "b": 1}'));
  assert.ok(allows({ ...named, additionalProperties: true }, '{"a": {}, "b": 1}'));
  assert.ok(allows({ allOf: [named, object({ b: {} })] }, '{"a": {}, "b": 1}'));
});

test("text ends at the first marker, however the marker is split into tokens", () => {
  const spec = toSpec(`${lark.larkTextBefore("</think>")} "</think>" "{}"`);
  const random = seeded(1);
  for (const _ of range(300)) {
    const pieces = range(random.below(6)).map(() =>
      random.pick(["<", "</", "think", ">", "a", "é"]),
    );
    const text = `${pieces.join("")}</think>{}`;
    const cut = random.below(text.length);
    const tokens = [...encode(text.slice(0, cut)), ...encode(text.slice(cut))];
    assert.equal(grammars.accepts(spec, tokens), !pieces.join("").includes("</think>"), text);
  }
});

test("text never matches a special token, nor a special token text", () => {
  const spec = toSpec(`${lark.larkAnyText()} ${lark.larkToken(MARKER)}`);
  assert.ok(grammars.accepts(spec, [...encode("<|marker|>"), MARKER]));
  assert.ok(!grammars.accepts(spec, encode("<|marker|>")));
  assert.ok(!grammars.accepts(toSpec(lark.larkString("<|marker|>")), [MARKER]));
});

test("a user's string, pattern or grammar cannot reach outside its own rule", () => {
  const text = 'a" | "b\\\n\x7f\0/';
  assert.deepEqual(
    [text, "a"].map((one) => accepts(lark.larkString(text), one)),
    [true, false],
  );
  const pattern = lark.larkRegex("a/ /b\\/\n");
  assert.deepEqual(
    ["a/ /b/\n", "ab"].map((one) => accepts(pattern, one)),
    [true, false],
  );
  assert.ok(accepts(lark.larkNested('start: A{2} // }\nA: "}"', PARAM), "}}"));
  assert.throws(() => lark.larkNested('start: "a"\n} | %lark {', PARAM), /braces do not match/);
});
