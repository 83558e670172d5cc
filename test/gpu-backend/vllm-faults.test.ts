/** The vLLM generator on virtual time, with a scripted server. */
import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { unscored } from "../../core/text/output-processor.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { sleep } from "../../core/util/clock.ts";
import { StepRouter } from "../../gpu-backend/vllm/step-router.ts";
import { VllmApi } from "../../gpu-backend/vllm/vllm-api.ts";
import { VllmGenerator } from "../../gpu-backend/vllm/vllm-generator.ts";
import { TABLE } from "../support/grammars.ts";

/** Its health check always passes. `complete` stands for vLLM's stream. */
function open(t, complete) {
  const clock = new VirtualClock();
  const server = {
    isUp: true,
    router: new StepRouter(clock),
    complete,
    check() {},
    markDown: () => Object.assign(server, { isUp: false }),
  };
  const vocabulary = toVocabulary(TABLE);
  const generator = new VllmGenerator({ server, vocabulary, clock, draftSources: [] });
  t.after(() => generator.close());
  const request = { generation: plainGeneration(), prompt: [97], prediction: [], committed: [] };
  const awaitFailure = (fields, onOutput = () => {}) =>
    clock.run(
      new Promise((onError) => {
        generator.open({ ...request, maxTokens: 9, ...fields }, { onOutput, onError });
      }),
    );
  return { clock, server, generator, awaitFailure };
}

test("a hang is noticed in the middle of an answer, and before its first token", async (t) => {
  for (const [runs, seconds] of [
    [[[unscored(97)]], 61],
    [[], 241],
  ]) {
    const { clock, generator, awaitFailure } = open(t, async function* (_, signal) {
      yield* runs;
      await once(signal, "abort");
    });
    // Time without requests is not silence.
    await clock.run(sleep(clock, 300_000));
    assert.equal((await awaitFailure()).code, "sequence_lost");
    assert.deepEqual([generator.isStalled, clock.now() / 1000 - 300], [true, seconds]);
  }
});

test("a fault in an answer with no tokens ends that answer, and not the process", async (t) => {
  const { awaitFailure } = open(t);
  const error = await awaitFailure({ maxTokens: 0 }, () => assert.fail("Too large."));
  assert.equal(error.message, "Too large.");
});

test("a drafter that cannot be replaced is closed once", async (t) => {
  const { server, awaitFailure } = open(t, async function* ({ args, stopToken }) {
    const reports = [{ tag: JSON.parse(args).tag, length: 2, tail: [97, 98] }];
    server.router.answer({ width: 0, reports }, { wait_ms: 20 });
    yield [97, stopToken].map(unscored);
  });
  const matcher = { computeMask: () => new Uint32Array(9), advance() {}, close: t.mock.fn() };
  const matchers = [matcher];
  const grammar = { open: () => matchers.pop() ?? assert.fail("No room.") };
  assert.equal((await awaitFailure({ grammar })).message, "No room.");
  assert.equal(matcher.close.mock.callCount(), 1);
});

test("a host that refuses at each of its addresses is named with the reason", async (t) => {
  const cause = new AggregateError([new Error("connect ECONNREFUSED ::1:8000")]);
  t.mock.method(globalThis, "fetch", () =>
    Promise.reject(new TypeError("fetch failed", { cause })),
  );
  await assert.rejects(new VllmApi("http://localhost:8000").listModels(), /ECONNREFUSED/);
});
