import assert from "node:assert/strict";
import { once } from "node:events";
import { after, describe, test } from "node:test";
import { WebSocket } from "ws";
import { FILES_PATH, LINK_VERSION_HEADER } from "../../core/link/transport.ts";
import { DEVICE_PROTOCOL } from "../../core/modes/device/device-frames.ts";
import { SPLIT_PROTOCOL } from "../../core/modes/staged/split-frames.ts";
import { protocolsWithKey } from "../../core/protocol/bearer-protocol.ts";
import { encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { LINK_VERSION } from "../../core/protocol/frames.ts";
import { DeviceDrafter } from "../../sdk/device.ts";
import { SplitModel } from "../../sdk/split.ts";
import { deployment } from "../support/deployment.ts";
import { fitted, WORKER_URL } from "../support/fitted.ts";
import { range } from "../support/random.ts";
import { backend, caller, eventually, R } from "../support/stack.ts";

const one = await backend({ ...(await fitted()), staged: "split" });
const KEYS = { ann: "secret-of-ann", bob: "secret-of-bob", cy: "secret-of-cy" };
const edge = await deployment({
  variables: {
    OUTRIDER_BACKENDS: one.url,
    OUTRIDER_API_KEYS: Object.entries(KEYS)
      .map((pair) => pair.join(":"))
      .join(),
    OUTRIDER_ADMIN_KEY: "admin",
    OUTRIDER_CONCURRENT_REQUESTS: "1",
  },
  isolates: [{}, {}],
  tail: true,
});
after(() => Promise.all([edge.stop(), one.stop()]));

const ann = caller(edge.url, KEYS.ann);
const [{ split, drafter }] = (await ann.ok("GET", "/v1/models")).data;
const SPLIT_PATH = `/v1/split/${split.digest}`;
const MODEL = { speculation: { drafter: "model", min_nodes: 4 } };

async function startSession(key, tokenBody) {
  const { id } = await caller(edge.url, key).ok("POST", "/v1/sessions");
  const { token } = await caller(edge.url, key).ok("POST", `/v1/sessions/${id}/tokens`, tokenBody);
  return { id, token, path: `/v1/sessions/${id}/device` };
}

async function connect(t, path, credential, url = edge.url) {
  const protocol = path === SPLIT_PATH ? SPLIT_PROTOCOL : DEVICE_PROTOCOL;
  const socket = new WebSocket(url + path, protocolsWithKey(protocol, credential));
  const [decoder, state] = [new FrameDecoder(), { socket, frames: [] }];
  socket.on("message", (data) => state.frames.push(...decoder.push(data)));
  socket.on("close", (code, reason) => Object.assign(state, { code, reason: String(reason) }));
  await once(socket, "open");
  t.after(() => socket.terminate());
  return state;
}

describe("files", () => {
  test("no path leads a session token to the target's weights, even once they are cached", async () => {
    const guest = caller(edge.url, (await startSession(KEYS.ann)).token);
    const download = async () => (await ann.send("GET", `${SPLIT_PATH}/weights.bin`)).bytes();
    // The cache is filled in the background, during the first of these.
    for (const _ of range(5)) assert.ok((await download()).length > 0);
    for (const slash of ["%5C", "%2F", "%255C", "%5c"]) {
      for (const dots of ["..", "%2e%2e", ".%09."]) {
        const climb = [dots, dots, "split", split.digest, "weights.bin"].join(slash);
        const paths = [
          `x/${climb}`,
          `${drafter.digest}/${climb}`,
          `${dots}${slash}split${slash}${split.digest}/weights.bin`,
        ];
        for (const path of paths) {
          const response = await guest.send("GET", `/v1/drafters/${path}`);
          assert.equal(response.status, 404, path);
          await response.text();
        }
      }
    }
  });

  test("a name that no file can have is not found, at the edge or at a backend", async () => {
    const headers = { [LINK_VERSION_HEADER]: String(LINK_VERSION) };
    for (const name of ["a".repeat(300), "a%00", "model.json%3Fx", "model.json%23"]) {
      const path = `${drafter.digest}/${name}`;
      assert.equal((await ann.call("GET", `/v1/drafters/${path}`)).status, 404, name);
      assert.equal((await fetch(`${one.url}${FILES_PATH}/${path}`, { headers })).status, 404, name);
    }
  });
});

describe("tickets", () => {
  test("the SDK's sockets leave no key or token in the logs, nor in what a tail worker sees", async (t) => {
    const { id, token } = await startSession(KEYS.ann);
    const options = { baseURL: edge.url, workerURL: WORKER_URL };
    const device = new DeviceDrafter({ ...options, apiKey: token });
    const model = new SplitModel({ ...options, apiKey: KEYS.ann });
    t.after(() => [device, model].map((part) => part.close()));
    await device.attach({ id });
    await device.detach({ id });
    // The second socket follows the first at once, within a concurrency limit of one.
    for (const _ of range(2))
      assert.equal((await model.create({ prompt: " u", temperature: 0 })).text, " v w x y z");
    const traced = (protocol) =>
      edge.logs.some((line) => line.includes('"tail"') && line.includes(protocol));
    await eventually(() => traced(DEVICE_PROTOCOL) && traced(SPLIT_PROTOCOL));
    for (const secret of [KEYS.ann, token]) {
      const forms = [secret, Buffer.from(secret).toString("base64url")];
      assert.ok(!forms.some((form) => edge.logs.join().includes(form)));
    }
  });

  test("a ticket opens its own socket once, in any isolate, and has its caller's scope", async (t) => {
    const [own, other] = [await startSession(KEYS.ann), await startSession(KEYS.ann)];
    const guest = caller(edge.url, own.token);
    const ticketFor = async (path) => (await guest.ok("POST", "/v1/tickets", { path })).ticket;
    const ticket = await ticketFor(own.path);
    await assert.rejects(connect(t, other.path, ticket), /401/);
    assert.equal(
      (await caller(edge.url, ticket).call("GET", `/v1/sessions/${own.id}`)).status,
      401,
    );
    await connect(t, own.path, ticket, edge.urls[1]);
    await assert.rejects(connect(t, own.path, ticket), /401/);
    for (const path of [other.path, SPLIT_PATH])
      await assert.rejects(connect(t, path, await ticketFor(path)), /403/);
    const { body } = await guest.call("POST", "/v1/tickets", { path: "/v1/datastore" });
    assert.equal(body.error.param, "path");
  });
});

describe("open sockets", () => {
  for (const shown of ["token", "ticket"]) {
    test(`a socket opened with a ${shown} closes as the token expires, and hears no later turn`, async (t) => {
      const { id, token, path } = await startSession(KEYS.ann, { ttl_seconds: 2 });
      const guest = caller(edge.url, token);
      const credential =
        shown === "token" ? token : (await guest.ok("POST", "/v1/tickets", { path })).ticket;
      const device = await connect(t, path, credential);
      await eventually(async () => (await guest.call("GET", `/v1/sessions/${id}`)).status === 401);
      await ann.complete({ session: id, prompt: R, max_tokens: 4, ...MODEL });
      assert.deepEqual(device.frames, []);
      await eventually(() => device.code);
      assert.deepEqual([device.code, device.reason], [4401, "The session token has expired."]);
    });
  }

  test("revoking a key closes its sockets and its tokens' sockets, in another isolate too", async (t) => {
    const admin = caller(edge.url, "admin");
    const { id, key } = await admin.ok("POST", "/admin/keys", { tenant: "dee" });
    const [session, kept] = [await startSession(key), await startSession(KEYS.ann)];
    const device = await connect(t, session.path, session.token, edge.urls[1]);
    const middle = await connect(t, SPLIT_PATH, key, edge.urls[1]);
    const bystander = await connect(t, kept.path, kept.token, edge.urls[1]);
    await admin.ok("DELETE", `/admin/keys/${id}`);
    await eventually(() => device.code && middle.code);
    assert.deepEqual([device.code, middle.code, bystander.code], [4401, 4401, undefined]);
    assert.equal(middle.frames[0].failure.code, "invalid_api_key");
  });

  test("a deploy that removes a key closes the sockets that the earlier worker holds", async (t) => {
    const middle = await connect(t, SPLIT_PATH, KEYS.cy, edge.urls[1]);
    await edge.inject(t, { variables: { OUTRIDER_API_KEYS: `ann:${KEYS.ann},bob:${KEYS.bob}` } });
    await eventually(() => middle.code);
    assert.equal(middle.code, 4401);
  });

  test("a split socket counts against its tenant's concurrency limit until it closes", async (t) => {
    const bob = caller(edge.url, KEYS.bob);
    const held = await connect(t, SPLIT_PATH, KEYS.bob);
    assert.equal((await bob.attempt({ prompt: R })).status, 429);
    const refused = await connect(t, SPLIT_PATH, KEYS.bob);
    await eventually(() => refused.code);
    assert.equal(refused.frames[0].failure.code, "rate_limit_exceeded");
    await ann.complete({ prompt: R });
    held.socket.terminate();
    // Sooner than an abandoned slot would lapse by itself.
    await eventually(async () => (await bob.attempt({ prompt: R })).status === 200, 9000);
  });

  test("a split socket whose client does not read is closed, and another carries on", async (t) => {
    const [deaf, reader] = [
      await connect(t, SPLIT_PATH, KEYS.bob),
      await connect(t, SPLIT_PATH, KEYS.ann),
    ];
    /** The backend serves the oldest frame first, so the reader's replies pace both sockets. */
    const sendBoth = async (frame) => {
      for (const { socket } of [deaf, reader]) socket.send(encodeFrame(frame));
      await once(reader.socket, "message");
    };
    await sendBoth({ type: "open", maxRows: 2 });
    deaf.socket.pause();
    const parents = range(192).map((row) => (row === 0 ? -1 : 0));
    const states = new Uint8Array(256 * parents.length);
    const bob = caller(edge.url, KEYS.bob);
    // The slot comes free when the socket is closed. Each round leaves a megabyte unread.
    for (let round = 0; (await bob.attempt({ prompt: R })).status === 429; round++) {
      assert.ok(round < 50);
      for (const _ of range(21))
        await sendBoth({ type: "rows", keep: [], parents, states, firstWanted: 0 });
    }
    deaf.socket.resume();
    await eventually(() => deaf.code);
    assert.deepEqual([deaf.reason, reader.code], ["Too much is unread.", undefined]);
  });
});
