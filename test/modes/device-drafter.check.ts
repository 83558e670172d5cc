import assert from "node:assert/strict";
import { once } from "node:events";
import { after, test } from "node:test";
import { CLOSED, DEVICE_PROTOCOL, toDevice } from "../../core/modes/device/device-frames.ts";
import { protocolsWithKey } from "../../core/protocol/bearer-protocol.ts";
import { encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { DeviceDrafter } from "../../sdk/device.ts";
import { APIError, Outrider } from "../../sdk/index.ts";
import { fitted, WORKER_URL } from "../support/fitted.ts";
import { range } from "../support/random.ts";
import { caller, OFF, readReplyText, stack } from "../support/stack.ts";

const api = await stack({
  ...(await fitted()),
  variables: { OUTRIDER_API_KEYS: "ann:key,bob:other" },
});
const options = { baseURL: api.url, apiKey: "key", workerURL: WORKER_URL };
const client = new Outrider(options);
const device = new DeviceDrafter(options);
after(() => {
  device.close();
  return api.stop();
});

const REQUEST = { prompt: "! a", temperature: 0.8, seed: 3, max_tokens: 60, ignore_eos: true };
const MODEL = { speculation: { drafter: "model", min_nodes: 8, learn: false } };
const expected = readReplyText(await client.completions.create({ ...REQUEST, ...OFF }));

/** A device of the test's own, which answers each request for a draft as `reply` says. */
async function fakeDevice(reply, session) {
  session ??= await client.sessions.create();
  const url = `${api.url.replace("http", "ws")}/v1/sessions/${session.id}/device`;
  const socket = new WebSocket(url, protocolsWithKey(DEVICE_PROTOCOL, "key"));
  const [decoder, frames] = [new FrameDecoder(toDevice), []];
  let at = 0;
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }) => {
    for (const frame of decoder.push(new Uint8Array(data))) {
      frames.push(frame);
      at = frame.output?.length ?? at + (frame.tokens?.length ?? 0);
      if (frame.want) reply(at, socket);
    }
  };
  const closed = once(socket, "close").then(([event]) => event);
  await once(socket, "open");
  return { session, socket, frames, closed };
}

const draftOf = (at, fields) =>
  encodeFrame({
    type: "draft",
    at,
    tokens: [7, 2 ** 23, 7],
    parents: [-1, -1, 0],
    chances: [1, 1, 1],
    ...fields,
  });

test("a device's drafts are accepted, turn after turn, and the text is that of plain decoding", async () => {
  const session = await client.sessions.create();
  await device.attach(session);
  assert.deepEqual(await device.ready, { provider: "wasm" });
  const first = await session.completions.create({ ...REQUEST, ...MODEL });
  assert.equal(readReplyText(first), expected);
  assert.ok(first.speculation.accepted_by.device > 10, JSON.stringify(first.speculation));
  const second = await session.completions.create({ ...REQUEST, ...MODEL });
  assert.ok(second.speculation.accepted_by.device > 10);

  await device.detach(session);
  const third = await session.completions.create({ ...REQUEST, ...MODEL });
  assert.equal(third.speculation.accepted_by.device, 0);
});

test("a device that has only a session token can join in the middle of an answer", async (t) => {
  const session = await client.sessions.create();
  const guest = new DeviceDrafter({ ...options, apiKey: (await session.createToken()).token });
  t.after(() => guest.close());
  await guest.ready;
  // A device that never answers holds the answer back until the real one replaces it.
  const idle = await fakeDevice(() => {}, session);
  const answer = session.completions.create({ ...REQUEST, ...MODEL });
  await once(idle.socket, "message");
  await guest.attach(session);
  assert.equal((await idle.closed).code, CLOSED.replaced);
  assert.equal(readReplyText(await answer), expected);
  const forbidden = (error) => error instanceof APIError && error.status === 403;
  await assert.rejects(guest.attach(await client.sessions.create()), forbidden);
});

for (const [name, reply] of Object.entries({
  wrong: (at, socket) => socket.send(draftOf(at)),
  "ahead of itself": (at, socket) => socket.send(draftOf(at + 1000, { after: [1] })),
  slow: (at, socket) => setTimeout(() => socket.send(draftOf(at)), 50),
  silent() {},
  gone: (_, socket) => socket.close(),
})) {
  test(`a device that is ${name} changes no answer`, async () => {
    for (const speculation of [{ min_nodes: 4 }, MODEL.speculation]) {
      const { session, frames, socket } = await fakeDevice(reply);
      assert.equal(
        readReplyText(await session.completions.create({ ...REQUEST, speculation })),
        expected,
      );
      assert.equal(frames[0].type, "open");
      socket.close();
    }
  });
}

test("a device is never sent what the datastore holds, nor a prediction", async () => {
  await client.datastore.add({ documents: ["! a secret"] });
  const { session, frames, socket } = await fakeDevice((at, socket) => socket.send(draftOf(at)));
  const prediction = { type: "content", content: "QQQQ" };
  const reply = await session.completions.create({ ...REQUEST, ...MODEL, prediction });
  socket.close();
  const { prompt_tokens, completion_tokens } = reply.usage;
  const seen = frames.flatMap(({ prompt = [], output = [], tokens = [] }) => [
    ...prompt,
    ...output,
    ...tokens,
  ]);
  assert.ok(seen.length <= prompt_tokens + completion_tokens);
  assert.deepEqual(Object.keys(frames[0]).sort(), [
    "choice",
    "output",
    "prompt",
    "seed",
    "speculation",
    "temperature",
    "type",
  ]);
});

test("a bad frame closes the socket, and says why", async () => {
  for (const [messages, reason] of [
    [["text"], /must be binary/],
    [[new Uint8Array(9000)], /8192 bytes/],
    [[Uint8Array.of(0, 0, 0, 1, 0xc6)], /not valid msgpack/],
    [[draftOf(0).slice(0, -1)], /middle of a frame/],
    [[draftOf(0, { parents: [1, 0, 0] })], /must be a tree/],
    [[draftOf(0, { chances: [2, 1, 1] })], /chances/],
    [range(70).map(() => draftOf(0)), /unasked/],
  ]) {
    const { socket, closed } = await fakeDevice(() => {});
    for (const message of messages) socket.send(message);
    const event = await closed;
    assert.equal(event.code, CLOSED.badFrame);
    assert.match(event.reason, reason);
  }
});

test("the socket needs the session's own tenant, and ends with the session", async () => {
  const { session, closed } = await fakeDevice(() => {});
  const path = `/v1/sessions/${session.id}/device`;
  assert.equal((await caller(api.url).call("GET", path)).status, 401);
  assert.equal((await caller(api.url, "other").call("GET", path)).status, 404);
  assert.match((await caller(api.url, "key").call("GET", path)).body.error.message, /WebSocket/);
  await session.delete();
  assert.equal((await closed).code, CLOSED.sessionEnded);
  await assert.rejects(device.attach(session), { code: "session_not_found" });
});

test("a device that cannot load says why", async (t) => {
  const lost = new DeviceDrafter({ ...options, model: "nope" });
  t.after(() => lost.close());
  await assert.rejects(lost.attach({ id: "any" }), { name: "APIError", code: "model_not_found" });
});
