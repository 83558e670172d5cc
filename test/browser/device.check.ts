import assert from "node:assert/strict";
import { after, test } from "node:test";
import { buildSync } from "esbuild";
import { fromDevice } from "../../core/modes/device/device-frames.ts";
import { encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { launchChromium } from "../support/chromium.ts";
import { assertClose } from "../support/engine.ts";
import { fitted } from "../support/fitted.ts";
import { OFF, R, readReplyText, stack } from "../support/stack.ts";

const browser = await launchChromium({ webgpu: true });
const tiny = await stack({ ...(await fitted()), staged: "split" });
after(() => Promise.all([browser.close(), tiny.stop()]));

const [{ text: sdk }] = buildSync({
  stdin: {
    contents: ["index", "device", "split"].map((name) => `export * from "./${name}.ts";`).join(""),
    resolveDir: "sdk",
  },
  bundle: true,
  format: "esm",
  write: false,
}).outputFiles;

/** Runs in the device's worker. It counts compute dispatches, and lets the test speak for the Session. */
function spy() {
  const { dispatchWorkgroups } = GPUComputePassEncoder.prototype;
  self.dispatches = 0;
  GPUComputePassEncoder.prototype.dispatchWorkgroups = function (...sizes) {
    self.dispatches++;
    dispatchWorkgroups.apply(this, sizes);
  };
  self.WebSocket = class extends WebSocket {
    constructor(...args) {
      super(...args);
      self.ask = (frames) =>
        new Promise((resolve) => {
          this.send = (bytes) => resolve([...bytes]);
          for (const bytes of frames)
            this.dispatchEvent(
              new MessageEvent("message", { data: Uint8Array.from(bytes).buffer }),
            );
        });
    }
  };
}

async function visit(t, { url }) {
  const page = await browser.newPage();
  t.after(() => page.close());
  await page.route("**/sdk.js", (route) =>
    route.fulfill({ body: sdk, contentType: "text/javascript" }),
  );
  await page.goto(url);
  return page;
}

/** Gives the page a `session` that its `device` drafts for. */
async function startDevice(page, asked) {
  const started = page.waitForEvent("worker");
  const { provider } = await page.evaluate(async (provider) => {
    const { Outrider, DeviceDrafter } = await import("/sdk.js");
    const options = { baseURL: location.origin, provider, workerURL: "/device-worker.js" };
    self.device = new DeviceDrafter(options);
    self.session = await new Outrider(options).sessions.create();
    return self.device.ready;
  }, asked);
  const worker = await started;
  await worker.evaluate(spy);
  await page.evaluate(() => self.device.attach(self.session));
  return { provider, worker };
}

test("distilgpt2 drafts for GPT-2 on WASM, and the text is that of plain decoding", async (t) => {
  const api = await stack({ model: "openai-community/gpt2", draftModel: "distilbert/distilgpt2" });
  t.after(api.stop);
  const page = await visit(t, api);
  assert.equal((await startDevice(page)).provider, "wasm");
  const request = { prompt: "The old pilot said", temperature: 0.8, seed: 1, max_tokens: 24 };
  const reply = await page.evaluate((body) => self.session.completions.create(body), {
    ...request,
    speculation: { drafter: "model", min_nodes: 6, max_nodes: 6 },
  });
  t.diagnostic(JSON.stringify(reply.speculation));
  assert.ok(reply.speculation.accepted_by.device > 0);
  assert.equal(readReplyText(reply), readReplyText(await api.complete({ ...request, ...OFF })));
});

test("WebGPU computes, and makes the drafts that WASM does", async (t) => {
  const speculation = { drafter: "model", minNodes: 8, maxNodes: 8, edgeOnly: false };
  const want = { nodes: 8, depth: 8, price: 0, minChance: 0, ownWorth: 0, stepMs: 20, lagMs: 0 };
  const draftsOn = async (provider) => {
    const { worker } = await startDevice(await visit(t, tiny), provider);
    const drafts = [];
    for (const [seed, text] of ["! a", R, " u v"].entries()) {
      const prompt = [...Buffer.from(text)];
      const frames = [
        { type: "open", prompt, output: [], speculation, seed, choice: 0, temperature: seed / 2 },
        { type: "commit", tokens: [33], want },
      ].map((frame) => [...encodeFrame(frame)]);
      const reply = await worker.evaluate((all) => self.ask(all), frames);
      drafts.push(...new FrameDecoder(fromDevice).push(Uint8Array.from(reply)));
    }
    return { drafts, dispatches: await worker.evaluate(() => self.dispatches) };
  };
  const [wasm, gpu] = [await draftsOn("wasm"), await draftsOn("webgpu")];
  t.diagnostic(`${gpu.dispatches} dispatches`);
  assert.ok(gpu.dispatches > 100 && wasm.dispatches === 0);
  for (const [i, { chances, ...tree }] of gpu.drafts.entries()) {
    assert.equal(tree.tokens.length, 8);
    assert.deepEqual({ ...tree, chances: wasm.drafts[i].chances }, wasm.drafts[i]);
    assertClose(chances, wasm.drafts[i].chances, 1e-3);
  }
});

test("a split model answers in a page, on both providers", async (t) => {
  const page = await visit(t, tiny);
  const request = { prompt: "! a", temperature: 0.8, seed: 4, max_tokens: 12 };
  const inPage = async ({ provider, request }) => {
    const { SplitModel } = await import("/sdk.js");
    const model = new SplitModel({
      baseURL: location.origin,
      provider,
      workerURL: "/device-worker.js",
    });
    return (await model.create(request).finally(() => model.close())).text;
  };
  const expected = readReplyText(await tiny.complete({ ...request, ...OFF }));
  for (const provider of ["wasm", "webgpu"])
    assert.equal(await page.evaluate(inPage, { provider, request }), expected);
});

test("with the playground's switch on, tokens are coloured as the device's", async (t) => {
  const page = await visit(t, tiny);
  await page.check("#device");
  await page.getByText("on WASM").waitFor();
  await page.selectOption("#mode", "text");
  await page.fill("#max-tokens", "64");
  await page.fill("#prompt", " a");
  await page.getByRole("button", { name: "Race", exact: true }).click();
  await page.getByText("The same text on seed").waitFor();
  assert.ok((await page.locator(".speculative pre .device").count()) > 0);
});
