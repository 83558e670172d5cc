import assert from "node:assert/strict";
import { after, test } from "node:test";
import { range } from "../support/random.ts";
import { variedRequests } from "../support/requests.ts";
import {
  EDGE,
  eventually,
  fetchStatus,
  OFF,
  ON,
  R,
  readReplyText,
  stack,
} from "../support/stack.ts";

const api = await stack();
after(api.stop);

test("the backend is reached over HTTP/2", async () => {
  await api.complete({ prompt: R });
  assert.deepEqual([...new Set((await fetchStatus(api.backends[0])).links)], ["http/2.0"]);
});

test("with edge_only, every accepted token comes from the Dispatcher", async () => {
  const { speculation } = await api.complete({
    prompt: R,
    temperature: 0,
    max_tokens: 40,
    ...EDGE,
  });
  assert.ok(speculation.accepted >= 30, JSON.stringify(speculation));
  assert.deepEqual(speculation.accepted_by, { edge: speculation.accepted, backend: 0, device: 0 });
  assert.equal(speculation.steps + speculation.accepted, 40);
});

test("with speculation off, nothing is drafted", async () => {
  const { speculation } = await api.complete({ prompt: R, temperature: 0, max_tokens: 9, ...OFF });
  assert.deepEqual([speculation.steps, speculation.drafted], [9, 0]);
});

test("50 varied requests give one text off, on, and with a misleading prediction", async () => {
  const prediction = { type: "content", content: " a c e b d f 😁 z y x".repeat(4) };
  let accepted = 0;
  for (const request of variedRequests(50)) {
    const off = await api.complete({ ...request, ...OFF });
    for (const mode of [{}, ON, EDGE, { ...ON, prediction }]) {
      const on = await api.complete({ ...request, ...mode });
      assert.deepEqual(on.choices, off.choices, JSON.stringify({ request, mode }));
      assert.equal(on.usage.completion_tokens, off.usage.completion_tokens);
      accepted += on.speculation.accepted;
    }
  }
  assert.ok(accepted > 1000, `only ${accepted} tokens were accepted`);
});

test("16 requests give the same text and acceptance together as alone", async () => {
  const speculation = { min_nodes: 8, max_nodes: 8, edge_only: true, learn: false };
  const requests = variedRequests(16, 7).map((request) => ({ ...request, speculation }));
  const essence = ({ choices, speculation }) => ({ choices, speculation });
  await api.ok("DELETE", "/v1/datastore");
  const alone = [];
  for (const request of requests) alone.push(essence(await api.complete(request)));
  const together = await Promise.all(requests.map((request) => api.complete(request)));
  assert.deepEqual(together.map(essence), alone);
});

test("one word, 48 times over, continues as it does without speculation", async () => {
  const request = { prompt: " b".repeat(48), temperature: 0, max_tokens: 48 };
  const [on, off] = await Promise.all(
    [ON, OFF].map((mode) => api.complete({ ...request, ...mode })),
  );
  assert.equal(readReplyText(on), readReplyText(off));
});

test("a seed gives one text, also once the datastore holds that text", async () => {
  const request = {
    prompt: R,
    temperature: 2,
    seed: 42,
    max_tokens: 60,
    ignore_eos: true,
    ...EDGE,
  };
  await api.ok("DELETE", "/v1/datastore");
  const [cold, again] = await Promise.all(range(2).map(() => api.complete(request)));
  await eventually(
    async () => (await api.complete(request)).speculation.steps < cold.speculation.steps / 2,
  );
  assert.equal(readReplyText(again), readReplyText(cold));
  assert.equal(readReplyText(await api.complete(request)), readReplyText(cold));
  assert.notEqual(readReplyText(await api.complete({ ...request, seed: 43 })), readReplyText(cold));
});

test("the seed that a reply reports brings its text back", async () => {
  const request = { prompt: R, temperature: 2, max_tokens: 30, ignore_eos: true };
  const [first, second] = [await api.complete(request), await api.complete(request)];
  assert.notEqual(first.seed, second.seed);
  assert.equal(
    readReplyText(await api.complete({ ...request, seed: first.seed })),
    readReplyText(first),
  );
});
