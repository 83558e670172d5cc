import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import * as fc from "fast-check";
import { unpack } from "msgpackr";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { HttpLink } from "../../core/link/http-link.ts";
import { Outbox } from "../../core/link/outbox.ts";
import { RequestGate } from "../../core/link/request-gate.ts";
import { concat, encodeFrame, FrameDecoder, FrameError } from "../../core/protocol/codec.ts";
import { downFrame, upFrame } from "../../core/protocol/frames.ts";
import { cutAt, damaged, withOneValueChanged } from "../support/arbitraries.ts";
import { range } from "../support/random.ts";

const FRAMES = [
  {
    type: "open",
    tag: 1,
    tenant: "a",
    generation: plainGeneration(),
    committed: [5, 70_000],
    edgeDrafts: true,
  },
  { type: "draft", tag: 1, at: 2, tokens: [7, 8], parents: [-1, 0], chances: [0.5, 0.25] },
  { type: "renew", read: [[1, 2]] },
  { type: "tokenize", tag: 2, texts: ["é😀"] },
];
const BYTES = concat(FRAMES.map(encodeFrame));
const RUNS = { seed: 1, numRuns: 2000 };

function decodeOrRefuse(bytes, schema) {
  try {
    const decoder = new FrameDecoder(schema);
    for (const frame of decoder.push(bytes)) schema.parse(frame);
    decoder.end();
  } catch (error) {
    assert.ok(error instanceof FrameError && error.message.length > 20, error);
  }
}

test("a frame is a length and standard msgpack, with snake_case keys", () => {
  const bytes = Buffer.from(encodeFrame({ edgeDrafts: true }));
  assert.equal(bytes.readUInt32BE(), bytes.length - 4);
  assert.deepEqual(unpack(bytes.subarray(4)), { edge_drafts: true });
});

test("frames come back whole, wherever the stream is cut", async () => {
  const property = fc.property(cutAt(BYTES), (chunks) => {
    const decoder = new FrameDecoder(upFrame);
    assert.deepEqual(
      chunks.flatMap((chunk) => decoder.push(chunk)),
      FRAMES,
    );
  });
  await fc.assert(property, { ...RUNS, numRuns: 300 });
});

test("damaged bytes give valid frames or a clear error", async () => {
  for (const schema of [upFrame, downFrame]) {
    await fc.assert(
      fc.property(damaged(BYTES), (bytes) => decodeOrRefuse(bytes, schema)),
      RUNS,
    );
  }
});

test("a frame with any value in any place gives a valid frame or a clear error", async () => {
  const frames = fc.constantFrom(...FRAMES).chain(withOneValueChanged);
  await fc.assert(
    fc.property(frames, (frame) => decodeOrRefuse(encodeFrame(frame), upFrame)),
    RUNS,
  );
});

test("an oversized frame is refused from its header alone", () => {
  assert.throws(() => new FrameDecoder(upFrame).push(Uint8Array.of(1, 0, 0, 0)), /over the limit/);
});

test("links keep to Cloudflare's six pending requests, and spend few on many frames", async () => {
  const platform = { pending: 0, mostPending: 0, subrequests: 0, frames: 0 };
  const { promise: delivered, resolve } = Promise.withResolvers();
  async function fetch(_, { body }) {
    platform.subrequests++;
    platform.mostPending = Math.max(platform.mostPending, ++platform.pending);
    await sleep(20);
    platform.pending--;
    platform.frames += body ? new FrameDecoder(upFrame).push(body).length : 0;
    if (platform.frames === 16 * 200) resolve();
    return new Response(body ? null : new ReadableStream(), {
      headers: { "outrider-link-id": "1" },
    });
  }
  const options = { fetch, headers: {}, gate: new RequestGate() };
  const links = range(16).map(
    () => new HttpLink("http://backend", { onClose: assert.fail }, options),
  );
  for (const _ of range(20)) {
    for (const link of links) for (const tag of range(10)) link.send({ type: "cancel", tag });
    await sleep(1);
  }
  await delivered;
  assert.equal(platform.mostPending, 6);
  assert.ok(platform.subrequests <= 16 * 21, `${platform.subrequests} subrequests`);
});

test("commits that nobody waits on leave together, and any other frame takes them along at once", async () => {
  const [clock, writes] = [new VirtualClock(), []];
  const outbox = new Outbox(clock, (frames) =>
    writes.push([clock.now(), ...frames.map(({ commit }) => commit.at)]),
  );
  const send = async () => {
    for (let at = 0; at < 10; at++) {
      outbox.add({ type: "commit", commit: { at, finish: at === 9 }, want: at === 6 });
      await new Promise((resolve) => clock.after(12, resolve));
    }
  };
  await clock.run(send());
  assert.deepEqual(writes, [
    [0, 0],
    [50, 1, 2, 3, 4],
    [72, 5, 6],
    [108, 7, 8, 9],
  ]);
});
