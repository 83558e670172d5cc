import assert from "node:assert/strict";
import { test } from "node:test";
import { SplitModel } from "../../sdk/split.ts";
import { fitted, WORKER_URL } from "../support/fitted.ts";
import { seeded } from "../support/random.ts";
import { assertSameText } from "../support/same-text.ts";
import { OFF, readReplyText, stack } from "../support/stack.ts";
import { checkRejections } from "../support/staged.ts";

const model = "openai-community/gpt2";
const { draftModel } = await fitted({ model, threads: 2, tokens: 2048, vocabulary: 2048 });
const REQUESTS = ["The old pilot said", "In the first year,"].flatMap((prompt, seed) =>
  [0, 0.8].map((temperature) => ({ prompt, seed, temperature, max_tokens: 20 })),
);

test("GPT-2's staged logits are the whole graph's, after rejections at every level", async (t) => {
  const random = seeded(3);
  const guess = (level, truth) => (random() < 0.6 ? truth : 5 + level);
  const { gap, drafted, accepted } = await checkRejections({ model, draftModel }, guess, 8);
  t.diagnostic(`the largest gap is ${gap.toExponential(1)}`);
  assert.ok(accepted > 0 && accepted < drafted);
});

test("every staged mode gives GPT-2's plain text, through the whole stack", async (t) => {
  const start = async (options) => {
    const api = await stack({ model, threads: 2, ...options });
    t.after(api.stop);
    return api;
  };
  const plain = await start();
  const early = await start({ draftModel, staged: "early-exit" });
  const both = { drafter: "both", min_nodes: 4 };
  assert.ok((await assertSameText(early, REQUESTS, both, plain)).forecasts > 0);
  const hierarchical = await start({ draftModel, staged: "hierarchical" });
  assert.ok((await assertSameText(hierarchical, REQUESTS, {}, plain)).screened > 0);

  const middle = await start({ draftModel, staged: "split" });
  const ends = new SplitModel({ baseURL: middle.url, workerURL: WORKER_URL });
  t.after(() => ends.close());
  for (const request of REQUESTS) {
    const { text } = await ends.create({ ...request, speculation: { min_nodes: 4, max_nodes: 4 } });
    assert.equal(text, readReplyText(await plain.complete({ ...request, ...OFF })));
  }
});
