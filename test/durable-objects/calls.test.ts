/** The calls that answers make to each object, and where those answers go, in workerd. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { DISPATCHER_CALLS, TOKENS_PER_ACK } from "../../bench/sim/object-calls.ts";
import { platform } from "../support/platform/index.ts";
import { range } from "../support/random.ts";
import { scoringBackend } from "../support/scoring-backend.ts";
import { eventually, OFF, take } from "../support/stack.ts";

const backends = [await scoringBackend({ stepMs: 1 }), await scoringBackend({ stepMs: 1 })];
const api = await platform({
  backends: backends.map(({ url }) => url),
  variables: {
    OUTRIDER_DISPATCHERS: "8",
    OUTRIDER_REQUESTS_PER_MINUTE: "100000",
    OUTRIDER_CONCURRENT_REQUESTS: "1000",
  },
});
after(() => Promise.all([api, ...backends].map((part) => part.stop())));

/** Adds up the series of a metric whose labels match. */
async function readMetric(name, labels = "") {
  const text = await (await api.send("GET", "/metrics")).text();
  const lines = text.split("\n").filter((line) => line.startsWith(`outrider_${name}{`));
  return lines
    .filter((line) => line.includes(labels))
    .map((line) => Number(line.split(" ").at(-1)));
}
const total = (values) => values.reduce((a, b) => a + b, 0);

test("an answer calls only its Dispatcher, and the Tenant's calls do not grow with answers", async (t) => {
  const [answers, tokens] = [96, TOKENS_PER_ACK + 4];
  const startedAt = Date.now();
  const client = async (stream) => {
    for (const round of range(answers / 16))
      await api.complete({ prompt: `${stream} ${round}`, max_tokens: tokens, ...OFF });
  };
  await Promise.all(range(16).map(client));
  await eventually(
    async () => (await api.report()).calls["worker -> Dispatcher.report"] === answers,
  );
  const { calls } = await api.report();
  const seconds = (Date.now() - startedAt) / 1000;
  t.diagnostic(`${answers} answers in ${seconds} s: ${JSON.stringify(calls)}`);

  for (const [method, count] of Object.entries({ ...DISPATCHER_CALLS, ack: 1 }))
    assert.equal(calls[`worker -> Dispatcher.${method}`], count * answers, method);
  const unplanned = /^worker -> (?!Dispatcher\.(spend|open|ack|dispose|report|backends)$)/;
  assert.deepEqual(
    Object.keys(calls).filter((call) => unplanned.test(call)),
    [],
  );
  // Each Dispatcher syncs once a second, after some calls in which its loans grow.
  assert.ok(calls["Dispatcher -> Tenant.sync"] <= 8 * (seconds + 8));
  assert.equal(total(await readMetric("answers_total")), answers);
  assert.equal(total(await readMetric("completion_tokens_total")), answers * tokens);
});

test("24 chats with one system prompt use most Dispatchers and both backends, and each counts once when its client leaves", async () => {
  const system = { role: "system", content: range(300).join(" ") };
  // Dispatchers go by each backend's last status, which may still show an earlier test's load.
  const readLoad = async () =>
    total(await readMetric("backend_running")) + total(await readMetric("backend_waiting"));
  await eventually(async () => (await readLoad()) === 0);
  const stepsBefore = backends.map(({ steps }) => steps());
  const open = async (chat) => {
    const messages = [system, { role: "user", content: `${chat}` }];
    const chunks = await api.open({
      messages,
      max_tokens: 15_000,
      logprobs: true,
      top_logprobs: 20,
      ...OFF,
    });
    await take(chunks, 2);
    return chunks;
  };
  const streams = await Promise.all(range(24).map(open));
  const loads = await readMetric("dispatcher_sequences");
  assert.equal(total(loads), 24);
  assert.ok(loads.filter(Boolean).length >= 6, String(loads));
  assert.ok(backends.every(({ steps }, i) => steps() > stepsBefore[i]));

  await Promise.all(streams.map((chunks) => chunks.return()));
  await eventually(async () => total(await readMetric("dispatcher_sequences")) === 0);
  await eventually(async () => total(await readMetric("answers_total", "cancelled")) >= 24);
  assert.equal(total(await readMetric("answers_total", "cancelled")), 24);
});
