/** Grammars in the step loop: the real scheduler, sampler and library, on made-up logits. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { compileGrammar } from "../../core/grammar/constraint.ts";
import { makeChain } from "../../core/protocol/draft.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { UNLIMITED } from "../../core/scheduler/model.ts";
import { Scheduler } from "../../core/scheduler/scheduler.ts";
import { describeGrammar } from "../../core/text/tools/answer-grammar.ts";
import { findParseRules } from "../../core/text/tools/answer-rules.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { hashString } from "../../core/util/hash.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { verifyTree } from "../../wasm/verify-tree.ts";
import { exactCost } from "../support/costs.ts";
import { decode, END, encode, openGrammars, TABLE } from "../support/grammars.ts";
import { range, seeded } from "../support/random.ts";

const vocabulary = { ...toVocabulary(TABLE), formats: { tools: "hermes", reasoning: "think" } };
const grammars = openGrammars(vocabulary);
const sampler = new Sampler(loadKernel("sampler"), vocabulary.size);
const OFF = { minNodes: 0, maxNodes: 0, edgeOnly: false };
const ON = { minNodes: 0, maxNodes: 24, edgeOnly: false };
const SCHEMA = {
  type: "object",
  properties: {
    name: { type: "string", maxLength: 6 },
    city: { enum: ["Oslo", "Ouro Preto", 12] },
    has_been_visited: { type: "array", items: { type: "boolean" }, maxItems: 3 },
  },
  required: ["name", "city", "has_been_visited"],
  additionalProperties: false,
};
const JSON_ANSWER = { responseFormat: { type: "json_schema", schema: JSON.stringify(SCHEMA) } };
const PROMPT = encode("Go.");

/** Logits that depend on the whole context. They favour `wish` for as long as the text follows it. */
function computeLogits(context, wish) {
  const random = seeded(hashString(String(context)));
  const logits = Float32Array.from(range(vocabulary.size), () => 2 * random.bell());
  if (context.every((token, at) => token === wish[at])) logits[wish[context.length]] += 50;
  return logits;
}

/** A drafter that always offers the rest of `wish`, and a wrong token beside it. */
const wishSource = (wish) => (context) => ({
  name: "edge",
  propose() {
    const { tokens, parents } = makeChain(
      wish.slice(context.subject.prompt.length + context.output.length),
    );
    const chances = [...tokens.map(() => 0.9), 0.05];
    const draft = {
      at: context.output.length,
      tokens: [...tokens, 0],
      parents: [...parents, -1],
      chances,
    };
    return { source: "edge", draft };
  },
  commit() {},
  prepare() {},
});

/** Runs requests side by side. Each result has its `tokens` and `commits`, or its `error`. */
async function generate(requests, { wish = [], ...options } = {}) {
  const caches = new Map();
  const verified = [];
  const verify = (sequence) => {
    const { cache, tokens, tree } = sequence;
    const known = [...(caches.get(cache) ?? []), ...tokens];
    const reach = (node) => (node < 0 ? known : [...reach(tree.parents[node]), tree.tokens[node]]);
    const result = verifyTree(sampler, sequence, (row) =>
      computeLogits(reach(row - tokens.length), wish),
    );
    caches.set(cache, reach(result.path.at(-1) ?? -1));
    verified.push(...tree.tokens.map((_, node) => reach(node)));
    return result;
  };
  const clock = new VirtualClock();
  const scheduler = new Scheduler({
    verifier: {
      step: async (batch) => batch.map(verify),
      fork: (source, target, length) => caches.set(target, caches.get(source).slice(0, length)),
      release: (cache) => caches.delete(cache),
    },
    vocabulary,
    draftSources: [wishSource(wish)],
    cost: exactCost(({ rows }) => 20 + rows / 8),
    clock,
    kvTokens: 4096,
    cacheLimits: UNLIMITED,
    maxRunning: 8,
    onStepError: (error) => assert.fail(error),
    ...options,
  });
  const answer = async ({ sampling, prompt = PROMPT, committed = [], spoil, ...fields }) => {
    const generation = { ...plainGeneration(sampling), speculation: ON, ...fields };
    const open = { generation, tenant: "a", committed, edgeDrafts: false };
    const parse = findParseRules(generation, prompt, vocabulary);
    const spec = describeGrammar(generation, parse);
    const compiled = spec && (await compileGrammar(grammars, spec, open));
    const grammar = spoil ? { open: () => spoil(compiled.open()) } : compiled;
    const { promise, resolve, reject } = Promise.withResolvers();
    const commits = [];
    const onOutput = ({ commit }) => commits.push(commit) && commit.finish && resolve();
    const request = {
      ...open,
      prompt,
      prediction: [],
      maxTokens: 120,
      openedAt: 0,
      parse,
      grammar,
    };
    scheduler.open(request, { onOutput, onError: reject });
    await promise;
    return { commits, tokens: [...committed, ...commits.flatMap((commit) => commit.tokens)] };
  };
  const results = await clock.run(
    Promise.all(requests.map((one) => answer(one).catch((error) => ({ error })))),
  );
  return Object.assign(results, { verified });
}

const listTokens = (results) => results.map(({ tokens, error }) => tokens ?? assert.fail(error));
const readText = ({ tokens }) => decode(tokens.slice(0, -1));
const REQUESTS = range(8).map((seed) => ({
  ...JSON_ANSWER,
  sampling: {
    seed,
    temperature: [0, 0.8, 1.5][seed % 3],
    ...[{}, { topK: 3 }, { topP: 0.7 }, { repetitionPenalty: 1.7 }][seed % 4],
  },
}));
const plain = await generate(REQUESTS.map((request) => ({ ...request, speculation: OFF })));

test("answers follow the schema, and drafts of forced tokens change only how many steps they take", async () => {
  for (const one of plain)
    assert.deepEqual(Object.keys(JSON.parse(readText(one))), SCHEMA.required);
  for (const branching of ["tree", "chain"]) {
    const drafted = await generate(REQUESTS, { cacheLimits: { ...UNLIMITED, branching } });
    assert.deepEqual(listTokens(drafted), listTokens(plain));
    const countSteps = (results) => results.flatMap(({ commits }) => commits).length;
    assert.ok(2 * countSteps(drafted) < countSteps(plain), branching);
  }
});

test("an answer that is preempted, or continued from any of its tokens, comes out the same", async () => {
  assert.deepEqual(listTokens(await generate(REQUESTS, { kvTokens: 128 })), listTokens(plain));
  const { tokens } = plain[7];
  const continued = tokens.map((_, at) => ({ ...REQUESTS[7], committed: tokens.slice(0, at) }));
  for (const again of listTokens(await generate(continued))) assert.deepEqual(again, tokens);
});

test("the repetition penalty covers the prompt, and drafts do not change its effect", async () => {
  const prompt = range(200);
  const request = {
    prompt,
    sampling: { repetitionPenalty: 50 },
    ignoreEos: true,
    speculation: OFF,
  };
  const [tokens] = listTokens(await generate([request]));
  assert.ok(
    tokens.slice(0, 5).every((token) => token >= 200),
    String(tokens),
  );
  // This drafter knows the answer, and the model is not told of it.
  const draftSources = [wishSource([...prompt, ...tokens])];
  const [drafted] = await generate([{ ...request, speculation: ON }], { draftSources });
  assert.deepEqual(drafted.tokens, tokens);
  assert.ok(drafted.commits.length < tokens.length / 2);
});

/** The model and the drafter both want `text` after a prompt that has opened the reasoning. */
async function answerAfterReasoning(fields, ...wanted) {
  const prompt = encode("Go.<think>");
  const wish = [
    ...prompt,
    ...wanted.flatMap((part) => (typeof part === "string" ? encode(part) : part)),
  ];
  const request = { prompt, separateReasoning: true, ...fields };
  const results = await generate([request, { ...request, speculation: OFF }], { wish });
  assert.deepEqual(...listTokens(results));
  const verified = results.verified.map((tokens) => decode(tokens.slice(prompt.length)));
  return { ...results[0], text: readText(results[0]), verified };
}

const VALID = '{"name": "Ada", "city": "Oslo", "has_been_visited": []}';

test("a draft of the reasoning's end and a Markdown fence is cut before the fence", async () => {
  const { text, verified } = await answerAfterReasoning(JSON_ANSWER, "Hm.</think>```json");
  assert.deepEqual(Object.keys(JSON.parse(text.split("</think>")[1])), SCHEMA.required);
  assert.ok(verified.includes("Hm.</think>") && !verified.some((one) => one.includes("</think>`")));
});

test("the reasoning's end and the first brace can come in one step, or in one token", async () => {
  for (const wanted of [[`Hm.</think>${VALID}`], ["Hm.</", "think", `>${VALID}`]]) {
    const { text, commits } = await answerAfterReasoning(JSON_ANSWER, ...wanted, [END]);
    assert.equal(text, `Hm.</think>${VALID}`);
    assert.ok(commits.some(({ tokens }) => decode(tokens).includes("</think>{")));
  }
});

test("a strict call is constrained in the step that ends the reasoning and opens it", async () => {
  const tools = [{ name: "f", parameters: JSON.stringify(SCHEMA), strict: true }];
  const opening = 'Hm.</think><tool_call>\n{"name": "f", "arguments": {"';
  const { text, commits } = await answerAfterReasoning({ tools }, `${opening}wrong": 1}}`);
  assert.ok(text.startsWith(`${opening}n`), text);
  assert.ok(commits.some(({ tokens }) => decode(tokens).includes("</think><tool_call>")));
  assert.equal(
    (await answerAfterReasoning({ tools }, "Hm.</think>No <tool>.", [END])).text,
    "Hm.</think>No <tool>.",
  );
});

test("a draft that goes past the end token gives a normal stop", async () => {
  const { text, commits } = await answerAfterReasoning(
    JSON_ANSWER,
    `</think>${VALID}`,
    [END],
    "more",
  );
  assert.deepEqual([text, commits.at(-1).finish.reason], [`</think>${VALID}`, "stop"]);
});

test("a matcher that fails ends its own answer, and one that fails on a draft ends only the drafts", async () => {
  const failure = new OutriderError("invalid_request", "too complex");
  const closed = [];
  const failWhen = (fails) => (matcher) => {
    let calls = 0;
    const computeMask = (path) => {
      if (fails(path, calls++)) throw failure;
      return matcher.computeMask(path);
    };
    return { ...matcher, computeMask, close: () => closed.push(matcher.close()) };
  };
  const requests = [
    { ...REQUESTS[0], spoil: failWhen((_, calls) => calls > 20) },
    { ...REQUESTS[1], spoil: failWhen((path) => path.length > 2) },
    REQUESTS[2],
  ];
  const [failed, ...others] = await generate(requests, { onStepError() {} });
  assert.equal(failed.error, failure);
  assert.deepEqual(listTokens(others), listTokens(plain.slice(1, 3)));
  assert.equal(closed.length, 2);
});

test("what cannot keep a grammar is refused by name", async () => {
  const spec = { start: "after-reasoning", param: "tools" };
  for (const [compiler, fields, message] of [
    [grammars, { ignoreEos: true }, /ignore_eos/],
    [grammars, { speculation: { ...ON, isSampled: true } }, /rejection sampling/],
    [undefined, {}, /this backend/],
  ]) {
    const open = { generation: { ...plainGeneration(), ...fields }, tenant: "", committed: [] };
    await assert.rejects(compileGrammar(compiler, spec, open), {
      code: "unsupported_parameter",
      param: "tools",
      message,
    });
  }
});
