import assert from "node:assert/strict";
import { once } from "node:events";
import { after, test } from "node:test";
import { unpack } from "msgpackr";
import { SPLIT_PROTOCOL, splitDown } from "../../core/modes/staged/split-frames.ts";
import { uploadChunk } from "../../core/modes/staged/upload-chunk.ts";
import { encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { SplitModel } from "../../sdk/split.ts";
import { capture } from "../support/capture.ts";
import { fitted, WORKER_URL } from "../support/fitted.ts";
import { variedRequests } from "../support/requests.ts";
import { caller, OFF, R, readReplyText, stack } from "../support/stack.ts";

const api = await stack({ ...(await fitted()), staged: "split", maxRunning: 4 });
const model = new SplitModel({ baseURL: api.url, workerURL: WORKER_URL });
const [{ split }] = (await api.ok("GET", "/v1/models")).data;
after(() => {
  model.close();
  return api.stop();
});

for (const speculation of [{ max_nodes: 0 }, { min_nodes: 8 }, {}]) {
  test(`with ${JSON.stringify(speculation)}, the text is that of plain decoding`, async () => {
    let accepted = 0;
    for (const { n, logit_bias, ...request } of variedRequests(15)) {
      const [plain, own] = await Promise.all([
        api.complete({ ...request, ...OFF }),
        model.create({ ...request, speculation }),
      ]);
      assert.equal(own.text, readReplyText(plain), JSON.stringify(request));
      assert.equal(own.finish_reason, plain.choices[0].finish_reason);
      assert.equal(own.usage.completion_tokens, plain.usage.completion_tokens);
      accepted += own.speculation.accepted;
    }
    if (speculation.min_nodes) assert.ok(accepted > 20, `${accepted} accepted`);
    if (speculation.max_nodes === 0) assert.equal(accepted, 0);
  });
}

test("long prompts go up in chunks, and answers that share the backend fill its context", async () => {
  const requests = [1, 2, 3].map((seed) => ({
    prompt: `${R} ! `.repeat(55 + seed),
    seed,
    max_tokens: 1024 - 16 * (55 + seed) - 2,
    ignore_eos: true,
  }));
  const answers = await Promise.all(
    requests.map((one) => model.create({ ...one, speculation: { min_nodes: 6 } })),
  );
  for (const [i, { text, link }] of answers.entries()) {
    assert.ok(link.prompt_chunks > 4);
    assert.equal(text, readReplyText(await api.complete({ ...requests[i], ...OFF })));
  }
});

test("a chunk takes as long to upload as the last takes to wait and run", () => {
  assert.equal(uploadChunk({ fixedMs: 20, rowMs: 0.5, uploadMsPerRow: 1 }, 192), 80);
  assert.equal(uploadChunk({ fixedMs: 20, rowMs: 0.5, uploadMsPerRow: 0.1 }, 192), 192);
  assert.equal(uploadChunk({ fixedMs: 20, rowMs: 0.5, uploadMsPerRow: 50 }, 192), 16);
});

test("a capture of the link shows states and row numbers, and no token or text", async (t) => {
  const tap = await capture(t, api.url);
  const tapped = new SplitModel({ baseURL: tap.url, workerURL: WORKER_URL });
  t.after(() => tapped.close());
  const speculation = { min_nodes: 4, max_nodes: 4 };
  const { text } = await tapped.create({
    prompt: "SECRET a b",
    temperature: 0,
    max_tokens: 12,
    speculation,
  });
  assert.equal(text, " c d e f a b".repeat(2));

  assert.ok(tap.requests.every((head) => /^GET \/v1\/(models|split|drafters)\b/.test(head)));
  const frames = [...tap.up, ...tap.down].map((bytes) => unpack(bytes.subarray(4)));
  const fields = new Set(frames.flatMap(Object.keys));
  assert.deepEqual([...fields].sort(), [
    "first_wanted",
    "fixed_ms",
    "held_ms",
    "keep",
    "max_rows",
    "parents",
    "row_ms",
    "states",
    "type",
  ]);
  // Every token here is above 31, and so is no row's number.
  assert.ok(
    frames.flatMap(({ keep = [], parents = [] }) => [...keep, ...parents]).every((row) => row < 16),
  );
  const all = Buffer.concat([...tap.up, ...tap.down]);
  const ids = [...Buffer.from("SECRET")];
  for (const secret of [
    "SECRET",
    " c d e",
    Int32Array.from(ids).buffer,
    Float32Array.from(ids).buffer,
  ])
    assert.ok(!all.includes(Buffer.from(secret)));
});

test("a bad request is refused by name, and leaving a stream frees its place", async () => {
  await assert.rejects(model.create({ prompt: R, temperature: 9 }), { param: "temperature" });
  await assert.rejects(model.create({ prompt: R, n: 2 }), /"n"/);
  await assert.rejects(model.create({ prompt: " a".repeat(2000) }), {
    code: "context_length_exceeded",
  });
  const abort = new AbortController();
  const aborted = model.create({ prompt: R, max_tokens: 900, ignore_eos: true }, abort);
  abort.abort();
  await assert.rejects(aborted, { name: "AbortError" });
  for (let i = 0; i < 8; i++) {
    for await (const _ of model.stream({ prompt: R, temperature: 0, max_tokens: 900 })) break;
    assert.equal((await model.create({ prompt: " u", temperature: 0 })).text, " v w x y z");
  }
});

test("the backend refuses rows that do not fit together, and says why", async () => {
  const open = { type: "open", maxRows: 2 };
  const rows = (count, fields) => ({
    type: "rows",
    keep: [],
    parents: [-1, 0, 1].slice(0, count),
    states: new Uint8Array(256 * count),
    firstWanted: 0,
    ...fields,
  });
  for (const [frames, message] of [
    [[rows(1)], /open once/],
    [[{ ...open, maxRows: 5000 }], /context holds 1024/],
    [[open, rows(1, { states: new Uint8Array(3) })], /64 floats/],
    [[open, rows(1, { keep: [0] })], /must be a path/],
    [[open, rows(2, { parents: [-1, 1] })], /expected a tree/],
    [[open, rows(3)], /past the 2 that were reserved/],
  ]) {
    const socket = new WebSocket(
      `${api.url.replace("http", "ws")}/v1/split/${split.digest}`,
      SPLIT_PROTOCOL,
    );
    const [decoder, replies] = [new FrameDecoder(splitDown), []];
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => replies.push(...decoder.push(new Uint8Array(data)));
    await once(socket, "open");
    for (const frame of frames) socket.send(encodeFrame(frame));
    await once(socket, "close");
    assert.match(replies.at(-1).failure.message, message);
  }
});

test("a session token can neither download the target's weights nor use its layers", async () => {
  const { id } = await api.ok("POST", "/v1/sessions", {});
  const guest = caller(api.url, (await api.ok("POST", `/v1/sessions/${id}/tokens`, {})).token);
  for (const path of ["", "/weights.bin"])
    assert.equal((await guest.call("GET", `/v1/split/${split.digest}${path}`)).status, 403);
  assert.equal((await guest.call("GET", `/v1/drafters/${split.digest}/weights.bin`)).status, 404);
});

test("an answer whose backend dies ends in an error", async () => {
  const chunks = model.stream({
    prompt: R,
    temperature: 0,
    max_tokens: 900,
    speculation: { max_nodes: 0 },
  });
  await chunks.next();
  await api.backends[0].stop();
  await assert.rejects(Array.fromAsync(chunks), { name: "ConnectionError" });
});
