import assert from "node:assert/strict";
import { after, test } from "node:test";
import { fitted } from "../support/fitted.ts";
import { range } from "../support/random.ts";
import { variedRequests } from "../support/requests.ts";
import { assertSameText } from "../support/same-text.ts";
import { eventually, OFF, readReplyText, stack } from "../support/stack.ts";

const api = await stack(await fitted());
after(api.stop);

const MODEL = { drafter: "model", min_nodes: 8 };

test("text streams while the model loads, and the model is loaded once", async () => {
  const loads = () => api.logs.filter((line) => line.includes("draft_model_loaded")).length;
  const request = { prompt: " u", temperature: 0 };
  const replies = await Promise.all(range(3).map(() => api.complete(request)));
  assert.deepEqual(
    replies.map((reply) => readReplyText(reply)),
    range(3).map(() => " v w x y z"),
  );
  await eventually(() => loads() > 0);
  await api.complete({ ...request, speculation: MODEL });
  assert.equal(loads(), 1);
});

test("the edge's model guesses text that has never been seen, which n-grams cannot", async () => {
  const request = { prompt: "!", temperature: 0, max_tokens: 6 };
  const ngram = await assertSameText(api, [request], { drafter: "ngram", min_nodes: 8 });
  const model = await assertSameText(api, [request], MODEL);
  assert.ok(ngram.accepted === 0 && model.edge >= 3, JSON.stringify({ ngram, model }));
});

for (const drafter of ["model", "both", "auto"]) {
  test(`with the drafter ${drafter}, varied requests get the text of plain decoding`, async () => {
    const counts = await assertSameText(api, variedRequests(18), { drafter, min_nodes: 8 });
    assert.ok(counts.accepted > 20, JSON.stringify(counts));
    assert.ok(!api.logs.some((line) => line.includes("drafter_failed")));
  });
}

test("an answer that outgrows the model's window is still drafted for", async () => {
  const request = { prompt: " a", temperature: 0, max_tokens: 600 };
  const { tokens, steps } = await assertSameText(api, [request], MODEL);
  assert.ok(tokens === 600 && steps < 150, `${steps} steps`);
});

test("rejection sampling accepts drafts, leaves the seed's text, and obeys the filters", async () => {
  const speculation = { verify: "rejection", min_nodes: 8 };
  const request = { prompt: " a", temperature: 1.5, max_tokens: 40, ignore_eos: true, seed: 1 };
  const sampled = await api.complete({ ...request, speculation });
  assert.ok(sampled.speculation.accepted_by.edge > 5, JSON.stringify(sampled.speculation));
  assert.notEqual(
    readReplyText(sampled),
    readReplyText(await api.complete({ ...request, ...OFF })),
  );
  await assertSameText(
    api,
    [
      { ...request, top_k: 1 },
      { ...request, temperature: 0 },
    ],
    speculation,
  );
});

test("a drafter's files are listed, served for good, and kept when the backend is gone", async () => {
  const [{ drafter }] = (await api.ok("GET", "/v1/models")).data;
  assert.equal(drafter.at_edge, true);
  const folder = `/v1/drafters/${drafter.digest}`;
  const response = await api.send("GET", `${folder}/weights.bin`);
  assert.equal(response.headers.get("cache-control"), "private, max-age=31536000, immutable");
  const bytes = await response.bytes();
  assert.equal(bytes.length, drafter.download_bytes);
  for (const path of [`${folder}/none.bin`, `${folder}/..%2Fstatus`, "/v1/drafters/0/weights.bin"])
    assert.equal((await api.call("GET", path)).status, 404, path);

  await api.backends[0].stop();
  assert.deepEqual(await (await api.send("GET", `${folder}/weights.bin`)).bytes(), bytes);
});
