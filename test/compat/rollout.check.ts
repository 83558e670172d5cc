/** While a deploy spreads, workers and objects of two releases call each other. */
import assert from "node:assert/strict";
import { once } from "node:events";
import { join } from "node:path";
import { after, test } from "node:test";
import { DEVICE_PROTOCOL } from "../../core/modes/device/device-frames.ts";
import { protocolsWithKey } from "../../core/protocol/bearer-protocol.ts";
import { deployment } from "../support/deployment.ts";
import { buildRelease } from "../support/release.ts";
import {
  backend,
  caller,
  EDGE,
  events,
  eventually,
  R,
  readReplyText,
  user,
} from "../support/stack.ts";

const folder = join(await buildRelease(), "dist/worker");
const one = await backend();
after(one.stop);

const RELEASED_OBJECTS = ["Session", "Dispatcher", "Datastore", "Tenant"];
const variables = {
  OUTRIDER_API_KEYS: "ann:key",
  OUTRIDER_BACKENDS: one.url,
  // With limits, the Tenant is on every request's path.
  OUTRIDER_REQUESTS_PER_MINUTE: "10000",
  OUTRIDER_CONCURRENT_REQUESTS: "8",
};
const GREEDY = { temperature: 0, max_tokens: 6 };

/** Makes every call that a worker makes to an object, and those that they make to each other. */
async function exercise(url) {
  const api = caller(url, "key");
  await api.ok("GET", "/healthz");
  assert.equal((await api.ok("GET", "/v1/models")).data[0].id, "tiny");
  const whole = await api.complete({ prompt: R, ...GREEDY, n: 2, echo: true, logprobs: 1 });
  assert.equal(readReplyText(whole, 1), `${R} c d e f a b`);
  assert.equal(whole.choices[1].logprobs.tokens.length, 20);
  // Only the backend knows that there is no such token.
  assert.equal((await api.attempt({ prompt: [99_999] })).status, 400);

  await api.ok("POST", "/v1/datastore/documents", { documents: [" u v w x y z"] });
  const probe = {
    prompt: " u",
    temperature: 0,
    speculation: { ...EDGE.speculation, learn: false },
  };
  // Nobody tells an old Dispatcher of an old worker's write to a new Datastore. It looks every 30 s.
  const isDrafted = async () => (await api.complete(probe)).speculation.accepted_by.edge >= 4;
  await eventually(isDrafted, 45_000);
  await eventually(async () => (await api.ok("GET", "/v1/datastore")).documents > 1);
  assert.equal((await api.ok("DELETE", "/v1/datastore")).tokens, 0);

  const { id: session } = await api.ok("POST", "/v1/sessions");
  const path = `/v1/sessions/${session}`;
  const { token } = await api.ok("POST", `${path}/tokens`);
  const device = new WebSocket(
    `${url.replace("http", "ws")}${path}/device`,
    protocolsWithKey(DEVICE_PROTOCOL, token),
  );
  const [heard, closed] = [once(device, "message"), once(device, "close")];
  await once(device, "open");
  const guest = caller(url, token);
  const chunks = await guest.stream({
    session,
    messages: user("Hi"),
    ...GREEDY,
    speculation: { min_nodes: 4 },
  });
  await heard;
  assert.deepEqual(
    await Array.fromAsync(events(await guest.send("GET", `${path}/stream`))),
    chunks,
  );
  assert.equal((await guest.ok("GET", path)).messages[1].content, readReplyText(chunks));
  await api.ok("DELETE", path);
  assert.equal((await closed)[0].code, 4404);
  assert.match(await (await api.send("GET", "/metrics")).text(), /^outrider_answers_total/m);
}

for (const old of [RELEASED_OBJECTS, [], ...RELEASED_OBJECTS.map((name) => [name])]) {
  test(`both releases' workers serve while the old objects are: ${old.join(", ") || "none"}`, async (t) => {
    const chooseHost = (name) => Number(old.includes(name));
    const edge = await deployment({ variables, isolates: [{}, { folder }], chooseHost });
    t.after(edge.stop);
    for (const url of edge.urls) await exercise(url);
    assert.deepEqual(
      edge.logs.filter((line) =>
        /"level":"error"|object_unreachable|does not implement/.test(line),
      ),
      [],
    );
  });
}
