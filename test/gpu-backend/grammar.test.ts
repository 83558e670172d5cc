/** The matchers, the compiler's thread and the cache, on the real library. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { isAllowed, listAllowed } from "../../core/grammar/grammar.ts";
import { larkJson, larkTextBefore, larkToken } from "../../core/grammar/lark.ts";
import { describeGrammar } from "../../core/text/tools/answer-grammar.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { Compiler } from "../../gpu-backend/grammar/compiler.ts";
import { GrammarCache } from "../../gpu-backend/grammar/grammar-cache.ts";
import { GrammarService } from "../../gpu-backend/grammar/grammar-service.ts";
import { buildImage } from "../../gpu-backend/grammar/image.ts";
import { MatcherPool } from "../../gpu-backend/grammar/matcher-pool.ts";
import { Parser } from "../../gpu-backend/grammar/parser.ts";
import { END, END_OF_TURN, encode, MARKER, PADDING, TABLE } from "../support/grammars.ts";
import { range, seeded } from "../support/random.ts";

const image = buildImage(toVocabulary(TABLE));
const compiler = new Compiler(image);
const compileSpec = (spec, using = compiler) => using.compile(() => spec, spec.param);
const toSpec = (body) => ({ lark: `start: ${body}`, param: "tools" });
const json = (schema) => larkJson(schema, "tools");
const allowedBy = (mask) => listAllowed(mask, Number.POSITIVE_INFINITY);
const SPECS = [
  json({}),
  json({ type: "array", items: { enum: [12, 123, "name", true] }, minItems: 9 }),
  `(/[ab]{0,2}/ ${larkToken(MARKER)} ${json({ type: "integer" })} ";")+`,
  `${larkTextBefore(">{")} ">{" ${json({ type: "string", maxLength: 4 })}`,
].map(toSpec);
/** The library takes many seconds over this. */
const SLOW = toSpec(json({ type: "array", minItems: 1e7 }));

test("matchers that take turns, roll back and fail give the masks of a parser that ran alone", () => {
  const pool = new MatcherPool(image);
  const random = seeded(1);
  const states = SPECS.map((spec) => compileSpec(spec));
  // Two matchers share each compiled state. The reference starts afresh, and only moves forward.
  const start = (i) => ({ matcher: pool.open(states[i >> 1], "tools"), tokens: [] });
  const answers = range(2 * SPECS.length).map(start);
  const reference = new Parser(image);
  for (const _ of range(300)) {
    const i = random.below(answers.length);
    const { matcher, tokens } = answers[i];
    reference.compile(SPECS[i >> 1].lark);
    reference.consume(tokens);
    const path = [];
    for (const _ of range(1 + random.below(5))) {
      const mask = matcher.computeMask([...path]);
      assert.deepEqual(mask, reference.computeMask());
      const token = random.pick(
        allowedBy(mask).filter((one) => one !== END && one !== END_OF_TURN),
      );
      if (token === undefined) break;
      path.push(token);
      reference.consume([token]);
    }
    if (random() < 0.05)
      assert.throws(() => matcher.computeMask([...path, PADDING + 99]), { param: "tools" });
    const accepted = path.slice(0, random.below(path.length + 1));
    matcher.advance(accepted);
    tokens.push(...accepted);
    if (path.length === 0) answers[i] = start(i);
  }
});

test("every end token is allowed where the grammar may end, and no token without text ever is", () => {
  const matcher = new MatcherPool(image).open(compileSpec(toSpec(json({ type: "string" }))), "");
  const inside = matcher.computeMask(encode('"a'));
  for (const token of [END, END_OF_TURN, MARKER, PADDING, 0xff, 0x80])
    assert.ok(!isAllowed(inside, token));
  assert.deepEqual(allowedBy(matcher.computeMask(encode('"a"'))), [END, END_OF_TURN]);
  // The first byte of "é" must be followed by a continuation byte.
  assert.deepEqual(
    allowedBy(matcher.computeMask([34, 0xc3])),
    range(64).map((i) => 0x80 + i),
  );
});

test("a full pool refuses a new matcher, until another is closed", () => {
  const state = compileSpec(SPECS[0]);
  const pool = new MatcherPool(image, 2.5 * state.bytes.length);
  const [first] = range(2).map(() => pool.open(state, ""));
  assert.throws(() => pool.open(state, ""), { code: "overloaded" });
  first.close();
  assert.ok(isAllowed(pool.open(state, "").computeMask([]), encode("true")[0]));
});

test("a compile that passes its time limit is stopped, and the next one works", () => {
  assert.throws(() => compileSpec(SLOW, new Compiler(image, 50)), /takes more than 50 ms/);
  const recursive = {
    lark: `start: ${"(".repeat(20_000)}"a"${")".repeat(20_000)}`,
    param: "tools",
  };
  assert.throws(() => compileSpec(recursive), { code: "invalid_request" });
  assert.ok(compileSpec(SPECS[0]).bytes.length < 2 ** 20);
});

test("the cache keeps tenants apart, and one tenant cannot evict another", () => {
  const cache = new GrammarCache({ totalBytes: 40, tenantBytes: 20 });
  const state = { bytes: new Uint8Array(10) };
  const held = (tenant) => [..."abcd"].filter((digest) => cache.get(tenant, digest)).join("");
  cache.set("quiet", "a", state);
  for (const digest of "abcd") cache.set("busy", digest, state);
  assert.deepEqual(["other", "quiet", "busy"].map(held), ["", "a", "cd"]);
  for (const digest of "ab") cache.set("other", digest, state);
  assert.deepEqual(["other", "quiet", "busy"].map(held), ["ab", "", "cd"]);
});

const askFor = (responseFormat) => ({
  responseFormat,
  start: "after-reasoning",
  param: "response_format",
});
const askForJson = (schema) => askFor({ type: "json_schema", schema: JSON.stringify(schema) });
const ANY_JSON = askForJson({});

test("the service compiles on its own thread, where tenants take turns", async (t) => {
  const service = new GrammarService(TABLE);
  t.after(() => service.close());
  const running = (await service.compile(ANY_JSON, "a", encode('{"name":'))).open();
  const order = [];
  const compile = (request, tenant) =>
    service.compile(request, tenant, []).then(() => order.push(tenant));
  const queued = range(5).map((i) => compile(askForJson({ maxItems: 99 + i }), "busy"));
  queued.push(compile(ANY_JSON, "uncached"), compile(ANY_JSON, "a"));
  // Masks go on while those compile.
  assert.deepEqual(allowedBy(running.computeMask([])), [...encode(" "), ...encode(' "')]);
  await Promise.all(queued);
  assert.deepEqual(order.slice(0, 1), ["a"]);
  assert.ok([1, 2].includes(order.indexOf("uncached")), String(order));

  await assert.rejects(service.compile(ANY_JSON, "a", encode("}")), { code: "invalid_request" });
  await assert.rejects(
    service.compile(askFor({ type: "lark", grammar: " ".repeat(2 ** 20) }), "a", []),
    {
      code: "request_too_large",
    },
  );
  const endless = new GrammarService({ ...TABLE, endTokens: [] });
  await assert.rejects(endless.compile(ANY_JSON, "a", []), /no end token/);
});

test("the service reads schemas on its thread too, and passes on their refusals", async (t) => {
  const service = new GrammarService({ ...TABLE, formats: { tools: "hermes" } });
  t.after(() => service.close());
  const force = (schema) => {
    const options = {
      tools: [{ name: "f", parameters: JSON.stringify(schema) }],
      toolChoice: "required",
    };
    const request = describeGrammar(options, { start: "after-reasoning", calls: {} });
    return service.compile(request, "a", encode('<tool_call>\n{"name": "f", "arguments": {"a": '));
  };
  await assert.rejects(force({ contains: {} }), { code: "unsupported_parameter", param: "tools" });
  for (const digit of [1, 2]) {
    const matcher = (await force({ properties: { a: { const: digit } } })).open();
    assert.deepEqual(allowedBy(matcher.computeMask([])), encode(String(digit)));
  }
});

test("writing a grammar counts against the time limit", () => {
  const writeForever = () => {
    for (;;);
  };
  assert.throws(() => new Compiler(image, 20).compile(writeForever, "tools"), /more than 20 ms/);
});
