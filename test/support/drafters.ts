/** Runs a real model behind the real backend and dispatcher logic, with a choice of edge drafter. */
import assert from "node:assert/strict";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { DispatcherCore } from "../../core/dispatch/dispatcher-core.ts";
import { profile } from "../../core/scheduler/profile.ts";
import { systemClock as clock } from "../../core/util/clock.ts";
import { sum } from "../../core/util/statistics.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { loadModel } from "../../gpu-backend/loader/load-model.ts";
import { createBackend } from "../../gpu-backend/server/create-backend.ts";
import { Drafter } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import { range, seeded } from "./random.ts";

const PROMPTS = [
  "a b c d e f a b",
  "Once upon a time",
  "def add(a, b):\n",
  "1, 2, 3, 4,",
  "😀😀",
  "The plan is",
  "é à ü",
];

/** Sure of itself, and wrong: random trees, with repeated siblings and tokens that do not exist. */
function rubbishDrafter() {
  const random = seeded(1);
  const open = () => {
    let at = 0;
    const draft = () => ({
      at,
      tokens: range(6).map(() => random.pick([random.below(288), 13, 262, 2 ** 23])),
      parents: range(6).map((node) => random.below(node + 1) - 1),
      chances: range(6).map(() => 1),
    });
    return {
      draft,
      commit: (tokens) => {
        at += tokens.length;
      },
      close() {},
    };
  };
  return { open };
}

export async function checkDraftersAgree(name, count, maxTokens) {
  const model = await loadModel(
    { model: name, quant: "f32", threads: 2, kvCacheMb: 256 },
    () => {},
  );
  const backend = createBackend({
    ...model,
    model: model.info,
    clock,
    maxRunning: 16,
    maxWaiting: count,
    cost: await profile(model, clock),
    openDrafting: () => undefined,
    onStepError: assert.ifError,
  });
  const connect = (_, listener) => {
    const peer = backend.attach((frame) => setImmediate(() => listener.onFrames([frame])));
    return { send: (frame) => peer.receive([frame]), close: () => backend.detach(peer) };
  };

  async function runWith(drafter) {
    const datastores = { open: (_, subject) => drafter.open(subject), learn() {} };
    const dispatcher = new DispatcherCore({
      connect,
      datastores,
      clock,
      random: () => 0,
      spend: async () => {},
    });
    dispatcher.pool.setUrls(["http://backend"]);
    const nodes = drafter ? 6 : 0;
    const answer = async (seed) => {
      const generation = {
        ...plainGeneration({ seed, temperature: [0, 0.7, 1][seed % 3], topP: seed % 5 ? 1 : 0.9 }),
        maxTokens,
        input: { text: `${seed}. ${PROMPTS[seed % PROMPTS.length]}` },
        speculation: { minNodes: nodes, maxNodes: nodes, edgeOnly: true },
      };
      const { events } = await dispatcher.open({ model: model.info.id, generation });
      const commits = (await Array.fromAsync(events)).slice(1);
      assert.ok(commits.at(-1).finish, JSON.stringify(commits.at(-1)));
      return commits;
    };
    const answers = await Promise.all(range(count).map(answer));
    dispatcher.close();
    return {
      texts: answers.map((commits) => commits.map(({ text }) => text).join("")),
      drafted: sum(answers.flat().flatMap(({ drafted }) => drafted.edge)),
      accepted: answers.flat().flatMap(({ acceptedFrom }) => acceptedFrom).length,
    };
  }

  try {
    const off = await runWith(undefined);
    const { texts: realTexts, ...real } = await runWith(
      new Drafter(new Heap(loadKernel("drafter"))),
    );
    const { texts: rubbishTexts, ...rubbish } = await runWith(rubbishDrafter());
    assert.deepEqual(realTexts, off.texts);
    assert.deepEqual(rubbishTexts, off.texts);
    return { real, rubbish };
  } finally {
    backend.close();
    await model.close();
  }
}
