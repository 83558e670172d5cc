/** The plugin's sampler against our own, on seeded logits. scripts/test-plugin.sh runs this. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { TokenCounter } from "../../core/scheduler/token-counts.ts";
import { loadKernel, packagePath } from "../../gpu-backend/built.ts";
import { encodeArgs, encodeReply } from "../../gpu-backend/vllm/messages.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { verifyTree } from "../../wasm/verify-tree.ts";
import { range, seeded } from "../support/random.ts";

const RETRY_TOKEN = 11;
const random = seeded(1);
/** The tokens that recur in histories, biases and drafts are also the likeliest. */
const commonToken = () => random.below(10);
const sometimes = (usual, ...others) => (random() < 0.6 ? usual : random.pick(others));

function makeSampling() {
  return {
    seed: random.pick([0, -0, -7, 2 ** 53, 2 ** 64, -(2 ** 63), random.below(1e9)]),
    choice: sometimes(0, 1, 127),
    temperature: random.pick([0, 1e-7, 0.05, 0.8, 0.8, 1, 2]),
    topK: sometimes(0, 1, 5, 40, 1e9),
    topP: sometimes(1, 0, 0.31, 0.9, 0.99),
    minP: sometimes(0, 0.02, 0.3, 1),
    presencePenalty: sometimes(0, 1.5, -0.7),
    frequencyPenalty: sometimes(0, 0.3, -0.2),
    repetitionPenalty: sometimes(undefined, 1, 1.3, 0.8, 100),
    logitBias: sometimes(
      [],
      [[3, 2.1]],
      [
        [commonToken(), -100],
        [20, 7.3],
      ],
    ),
  };
}

/** Some rows have many ties, as bfloat16 gives, and a few are not distributions at all. */
function makeLogits(size) {
  const [grain, shift] = [sometimes(2 ** -20, 0.5), sometimes(0, -20)];
  const draw = (token) => shift + 8 * random() ** 3 + (token < 10 ? 6 * random() : 0);
  const logits = Float32Array.from(range(size), (i) => grain * Math.round(draw(i) / grain));
  if (random() < 0.02) logits[size - 1] = random.pick([Number.NaN, Infinity, -Infinity]);
  return logits;
}

/** A request in the middle of an answer, and the token that our verifier picks at each of its rows. */
function makeRequest(sampler, size) {
  const sampling = makeSampling();
  const [prompt, output, draft] = [1 + random.below(6), random.below(12), random.below(4)].map(
    (length) => range(length).map(commonToken),
  );
  const rows = range(draft.length + 1).map(() => makeLogits(size));
  const makeMask = () => Uint32Array.from(range(Math.ceil(size / 32)), () => random.below(2 ** 32));
  const masks = random() < 0.3 ? rows.map(makeMask) : undefined;
  // The masks may be of an earlier step, or cover a shorter draft than vLLM's padded one.
  const [isStale, sent] = [random() < 0.1, masks?.slice(0, sometimes(4, 4, 1))];
  const expected = rows.map((logits, depth) => {
    if (masks && (isStale || !sent[depth])) return RETRY_TOKEN;
    const counter = new TokenCounter(prompt);
    counter.add([...output, ...draft.slice(0, depth)]);
    const draw = {
      sampling,
      position: output.length + depth,
      counted: counter.counted,
      penalised: [],
      masks: masks?.slice(depth),
    };
    const sequence = { tokens: [0], tree: { tokens: [], parents: [] }, following: [], draw };
    return verifyTree(sampler, sequence, () => logits).sampled[0]?.token ?? RETRY_TOKEN;
  });
  const args = {
    tag: "a",
    sampling,
    promptLength: prompt.length,
    committed: random.below(output.length + 1),
    retryToken: RETRY_TOKEN,
    mask: masks?.[0],
  };
  const isOurs = random() < 0.9;
  return {
    args: isOurs ? encodeArgs(args, size) : undefined,
    reply: encodeReply([{ tokens: draft, masks: sent }], size),
    masks_at: output.length - Number(isStale),
    tokens: [...prompt, ...output],
    logits: Buffer.concat(rows.map((row) => Buffer.from(row.buffer))).toString("base64"),
    expected: isOurs ? expected : [],
  };
}

test("the plugin picks the tokens that our sampler picks, under every option", (t) => {
  const batches = [
    [50, 1500],
    [1003, 1000],
    [151_936, 10],
  ].map(([size, count]) => {
    const sampler = new Sampler(loadKernel("sampler"), size);
    return { vocab_size: size, requests: range(count).map(() => makeRequest(sampler, size)) };
  });
  const printed = execFileSync(process.env.PLUGIN_PYTHON, ["-m", "tests.choose_tokens"], {
    cwd: packagePath("vllm-plugin"),
    input: JSON.stringify(batches),
  });
  const expected = batches.map(({ requests }) => requests.flatMap((one) => one.expected));
  t.diagnostic(`${expected.flat().length} rows`);
  assert.deepEqual(JSON.parse(printed), expected);
});
