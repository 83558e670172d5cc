/** The hub client, against a mock on loopback. The rules are those of Python's huggingface_hub. */
import assert from "node:assert/strict";
import * as fs from "node:fs";
import * as http from "node:http";
import * as https from "node:https";
import { connect } from "node:net";
import { basename, dirname, join } from "node:path";
import { beforeEach, test } from "node:test";
import { prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import { findCheckpoint } from "../../gpu-backend/model-files/checkpoint.ts";
import { findGguf } from "../../gpu-backend/model-files/gguf.ts";
import { chooseGguf } from "../../gpu-backend/model-files/gguf-names.ts";
import { chooseRetryDelay } from "../../gpu-backend/model-files/http-get.ts";
import { cert, key } from "../support/certificate.ts";
import { COMMIT, computeEtag, hub, listen } from "../support/hub.ts";
import { scratch } from "../support/scratch.ts";
import { writeVariant } from "../support/tiny-checkpoint.ts";

process.env.OUTRIDER_CACHE = scratch();
const NEXT = "b".repeat(40);
const WEIGHTS = "model.safetensors";
const original = writeVariant(scratch(), "smollm2");
const weights = fs.readFileSync(join(original, WEIGHTS));

const find = (model = "team/tiny") => findCheckpoint(model, () => {});
const assertWhole = async (model) =>
  assert.ok(weights.equals(fs.readFileSync((await find(model)).weightFiles[0])));
const downloaded = (state) => state.transfers.splice(0).map(({ name }) => name);

function put(path, contents) {
  fs.mkdirSync(dirname(path), { recursive: true });
  fs.writeFileSync(path, contents);
}

function folderWith(files, base = undefined) {
  const folder = scratch();
  if (base) fs.cpSync(base, folder, { recursive: true });
  for (const [name, contents] of Object.entries(files)) put(join(folder, name), contents);
  return folder;
}

/** Adds a commit with the same weights and a chat template, and moves a reference to it. */
function commitTemplate(state, ref = "main") {
  state.commits[NEXT] = folderWith({ "chat_template.jinja": "new" }, original);
  state.refs[ref] = NEXT;
}

/** Fills the cache as `hf download` does: blobs and links, and no record of missing files. */
function fillAsPython({ cache }, folder) {
  put(join(cache, "refs/main"), COMMIT);
  fs.mkdirSync(join(cache, "snapshots", COMMIT), { recursive: true });
  for (const name of fs.readdirSync(folder)) {
    const bytes = fs.readFileSync(join(folder, name));
    put(join(cache, "blobs", computeEtag(name, bytes)), bytes);
    fs.symlinkSync(
      `../../blobs/${computeEtag(name, bytes)}`,
      join(cache, "snapshots", COMMIT, name),
    );
  }
}

let notices;
beforeEach((t) => {
  notices = [];
  t.mock.method(console, "error", (line) => notices.push(line));
});

test("a download is laid out as Python's, and reports one task for each file", async (t) => {
  const state = await hub(t, original);
  const finished = [];
  await findCheckpoint("team/tiny", (task, done, total) => done === total && finished.push(task));
  assert.deepEqual(
    finished.map((task) => /^Downloading (\S+) \([\d.]+ k?B\)$/.exec(task)[1]),
    downloaded(state),
  );
  assert.equal(fs.readFileSync(join(state.cache, "refs/main"), "utf8"), COMMIT);
  assert.equal(
    fs.readlinkSync(join(state.cache, "snapshots", COMMIT, WEIGHTS)),
    `../../blobs/${computeEtag(WEIGHTS, weights)}`,
  );
});

test("two loads at once download each file once", async (t) => {
  const state = await hub(t, original);
  await Promise.all([assertWhole(), assertWhole()]);
  const names = downloaded(state);
  assert.deepEqual(names, [...new Set(names)]);
});

test("a renamed repository is followed, and its damaged weights are refused", async (t) => {
  const state = await hub(t, original);
  state.intercept = ({ url }, response) =>
    url.includes("old/name") &&
    response.writeHead(307, { location: url.replace("old/name", "team/tiny") }).end();
  state.spoil = (response, bytes) => response.end(bytes.fill(0, 9000, 9100));
  await assert.rejects(find("old/name"), /model\.safetensors of old\/name arrived damaged/);
  state.spoil = undefined;
  await assertWhole("old/name");
});

test("a small file is checked against its Git hash", async (t) => {
  const state = await hub(t, original);
  const { size } = fs.statSync(join(original, "tokenizer.json"));
  state.intercept = ({ url }, response) =>
    /resolve-cache.*tokenizer\.json/.test(url) && response.end(" ".repeat(size));
  await assert.rejects(find(), /tokenizer\.json of team\/tiny arrived damaged/);
});

test("a dropped or silent transfer is resumed where it stopped", async (t) => {
  for (const stop of [(response) => response.destroy(), () => {}]) {
    const state = await hub(t, original);
    state.spoil = (response, bytes) => {
      state.spoil = undefined;
      response.write(bytes.subarray(0, 9000));
      onData = () => stop(response);
    };
    let onData;
    process.env.HF_HUB_DOWNLOAD_TIMEOUT = "0.5";
    await findCheckpoint("team/tiny", (_, done) => done === 9000 && setImmediate(onData));
    assert.equal(state.transfers.at(-1).range, "bytes=9000-");
    await assertWhole();
  }
});

test("a loop of redirects ends with an error", async (t) => {
  (await hub(t, original)).intercept = ({ url }, response) =>
    response.writeHead(307, { location: url }).end();
  await assert.rejects(find(), /more than 10 redirects/);
});

test("a branch is asked for at each start, and only what changed is downloaded", async (t) => {
  const state = await hub(t, original);
  await find();
  downloaded(state);
  commitTemplate(state);
  assert.equal(basename((await find()).folder), NEXT);
  assert.deepEqual(downloaded(state), ["chat_template.jinja"]);
});

test("a GGUF file that was added after the first download is found", async (t) => {
  const state = await hub(t, folderWith({ "m-Q8_0.gguf": "GGUF 8" }));
  await findGguf("team/tiny:Q8_0", () => {});
  state.commits[NEXT] = folderWith({ "Q4/m-Q4_0.gguf": "GGUF 4" });
  state.refs.main = NEXT;
  const { paths } = await findGguf("team/tiny:Q4_0", () => {});
  assert.equal(fs.readFileSync(paths[0], "utf8"), "GGUF 4");
  assert.equal((await findGguf(`team/tiny:Q8_0@${COMMIT}`, () => {})).id, "team/tiny:Q8_0");
});

test("--revision chooses a branch or a commit, and a cached commit needs no request", async (t) => {
  const state = await hub(t, original);
  commitTemplate(state, "refs/pr/1");
  const prepare = (model, revision) => prepareModel({ model, revision, quant: "f32" }, () => {});
  const { id, folder } = await prepare("team/tiny", "refs/pr/1");
  assert.deepEqual([id, basename(folder)], ["team/tiny", NEXT]);
  assert.equal(basename((await find()).folder), COMMIT);
  state.requests.length = 0;
  await assertWhole(`team/tiny@${NEXT}`);
  assert.deepEqual(state.requests, []);

  await assert.rejects(prepare("team/tiny", "v9"), /team\/tiny has no branch, tag or commit v9/);
  await assert.rejects(prepare("team/tiny", "../x"), /"\.\.\/x" is not the name of a branch/);
  await assert.rejects(prepare(original, "v1"), /--revision is for a model on the hub/);
});

test("a failed update leaves the previous commit usable", async (t) => {
  const state = await hub(t, original);
  await find();
  state.commits[NEXT] = folderWith(
    { [WEIGHTS]: Buffer.concat([weights, Buffer.alloc(1)]) },
    original,
  );
  state.refs.main = NEXT;
  state.spoil = (response, bytes) => response.end(bytes.fill(0));
  await assert.rejects(find(), /arrived damaged/);
  process.env.HF_HUB_OFFLINE = "1";
  await assertWhole();
});

test("offline, a cache that Python filled is enough, and a miss is explained", async (t) => {
  const state = await hub(t, original);
  process.env.HF_HUB_OFFLINE = "true";
  await assert.rejects(find(), /HF_HUB_OFFLINE is set.*main has not been downloaded/);
  fillAsPython(state, folderWith({ "m-Q8_0.gguf": "GGUF" }, original));
  await assertWhole();
  assert.equal(basename((await findGguf("team/tiny:q8_0", () => {})).paths[0]), "m-Q8_0.gguf");
  await assert.rejects(
    findGguf("team/tiny:Q4_0", () => {}),
    /HF_HUB_OFFLINE is set.*no Q4_0 file/,
  );
  assert.deepEqual(state.requests, []);
});

test("a hub that fails, hangs or is gone costs a cached model one request at most", async (t) => {
  const state = await hub(t, original);
  fillAsPython(state, original);
  process.env.HF_HUB_ETAG_TIMEOUT = "0.05";
  for (const status of [503, 429, 401, 404, undefined]) {
    state.intercept = (_, response) => !status || response.writeHead(status).end();
    await assertWhole();
    assert.ok(state.requests.splice(0).length <= 1);
  }
  state.close();
  await assertWhole();
  assert.equal(notices.filter((line) => line.startsWith("Using the cached copy")).length, 6);
});

test("when Python moves refs/main, the weights are found in blobs", async (t) => {
  const state = await hub(t, original);
  fillAsPython(state, original);
  commitTemplate(state);
  put(join(state.cache, "refs/main"), NEXT);
  await assertWhole();
  assert.deepEqual(downloaded(state), ["chat_template.jinja"]);
});

test("a cache that Outrider 0.1 filled is used in place, and after main has moved", async (t) => {
  const state = await hub(t, original);
  const snapshot = join(state.cache, "snapshots", COMMIT);
  put(join(state.cache, "refs/main"), COMMIT);
  put(join(state.cache, ".no_exist", COMMIT, "chat_template.jinja"), "");
  fs.cpSync(original, snapshot, { recursive: true });
  assert.deepEqual((await find()).weightFiles, [join(snapshot, WEIGHTS)]);
  commitTemplate(state);
  await find();
  fs.rmSync(snapshot, { recursive: true });
  await assertWhole();
  assert.deepEqual(downloaded(state), ["chat_template.jinja"]);
});

test("a mirror that names no commit or checksum works, and is asked again for missing files", async (t) => {
  const folder = folderWith({}, original);
  (await hub(t, folder)).intercept = ({ url }, response) => {
    const path = join(folder, basename(url));
    return fs.existsSync(path)
      ? response.end(fs.readFileSync(path))
      : response.writeHead(404).end();
  };
  await assertWhole();
  put(join(folder, "chat_template.jinja"), "new");
  assert.ok(fs.existsSync(join((await find()).folder, "chat_template.jinja")));
});

test("a saved token is sent to the hub and never to its CDN, and HF_TOKEN wins", async (t) => {
  const state = await hub(t, original);
  state.intercept = ({ headers }, response) =>
    !headers.authorization && response.writeHead(401, { "x-error-code": "GatedRepo" }).end();
  await assert.rejects(find(), /gated: accept its terms at .*team\/tiny.*hf auth login/);
  put(join(process.env.HF_HOME, "token"), "hf_saved\r\n");
  await find();
  assert.equal(state.transfers.find(({ name }) => name === WEIGHTS).authorization, undefined);
  for (const [variables, expected] of [
    [{}, "Bearer hf_saved"],
    [{ HF_TOKEN_PATH: join(folderWith({ other: "hf_other" }), "other") }, "Bearer hf_other"],
    [{ HF_TOKEN: "hf_given" }, "Bearer hf_given"],
    [{ HF_HUB_DISABLE_IMPLICIT_TOKEN: "1" }, undefined],
  ]) {
    Object.assign(process.env, variables);
    await find();
    assert.equal(state.requests.at(-1).authorization, expected);
  }
});

test("HTTPS_PROXY, HTTP_PROXY and NO_PROXY are honoured", async (t) => {
  const state = await hub(t, original);
  const tls = { cert: fs.readFileSync(cert), key: fs.readFileSync(key) };
  const { host } = await listen(t, https.createServer(tls, state.handle));
  const seen = [];
  const proxy = http.createServer((request, response) => {
    seen.push("GET");
    const onward = http.get(request.url, { headers: request.headers, agent: false }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
    );
    onward.on("error", () => response.destroy());
  });
  proxy.on("connect", ({ url, headers }, client) => {
    seen.push("CONNECT");
    if (headers["proxy-authorization"] !== `Basic ${btoa("ann:right")}`)
      return client.end("HTTP/1.1 407 Who\r\n\r\n");
    const upstream = connect(Number(url.split(":")[1]), "127.0.0.1");
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ])
      from
        .on("error", () => {})
        .on("close", () => to.destroy())
        .pipe(to);
  });
  const address = (await listen(t, proxy)).host;
  Object.assign(process.env, {
    HF_ENDPOINT: `https://${host}`,
    HTTPS_PROXY: `http://ann:secret@${address}`,
    http_proxy: address,
  });
  await assert.rejects(find(), ({ message }) => /407/.test(message) && !/secret/.test(message));
  process.env.HTTPS_PROXY = `http://ann:right@${address}`;
  await assertWhole();
  assert.deepEqual(new Set(seen.splice(0)), new Set(["CONNECT", "GET"]));
  process.env.NO_PROXY = "example.org,127.0.0.1";
  await find();
  assert.deepEqual([seen, notices], [[], []]);
});

test("a 429 or 503 is tried again, five times at most", async (t) => {
  const state = await hub(t, original);
  const refuse = (response, status, wait = 0) =>
    response.writeHead(status, { "retry-after": wait }).end();
  state.intercept = (_, response) => refuse(response, 429);
  await assert.rejects(find(), /answered 429.*rate limit/);
  assert.equal(state.requests.splice(0).length, 6);
  state.intercept = (_, response) => refuse(response, 429, 86_400);
  await assert.rejects(find(), /answered 429/);
  assert.equal(state.requests.splice(0).length, 1);

  const statuses = new Map([
    [1, 429],
    [4, 503],
    [5, 429],
  ]);
  state.intercept = (_, response) =>
    statuses.has(state.requests.length) && refuse(response, statuses.get(state.requests.length));
  await assertWhole();
});

test("the wait before a retry is the hub's, or else doubles up to 8 s", () => {
  const after = (headers) => chooseRetryDelay(0, { header: (name) => headers[name] });
  assert.equal(after({ ratelimit: '"resolvers";r=0;t=55', "retry-after": "3" }), 56_000);
  assert.equal(after({ ratelimit: '"resolvers";r=9;t=55', "retry-after": "3" }), 3000);
  assert.deepEqual(
    [0, 1, 2, 3, 4].map((n) => chooseRetryDelay(n) / 1000),
    [1, 2, 4, 8, 8],
  );
});

test("a quant's name selects the model's own file", () => {
  const split = ["Q8_0/M-Q8_0-00002-of-00002.gguf", "Q8_0/M-Q8_0-00001-of-00002.gguf"];
  const heads = ["mtp-Q8_0.gguf", "dspark-Q8_0.gguf", "M-mtp-Q8_0.gguf", "MTP/Q8_0.gguf"];
  for (const [files, wanted, expected] of [
    [[...split, "M-Q8_0.gguf"], "Q8_0", "M-Q8_0.gguf"],
    [[...split, "M-Q8_0.gguf"], "M-Q8_0.gguf", "M-Q8_0.gguf"],
    [[...split, "M-Q8_0.gguf"], "M-Q8_0-00001-of-00002.gguf", split[1]],
    [split, "q8_0", split[1]],
    [[...heads, "mmproj-Q8_0.gguf", "Model-7B-Q8_0.gguf"], "Q8_0", "Model-7B-Q8_0.gguf"],
    [[...heads, "M-Q4_0.gguf"], "Q8_0", /has no Q8_0 file\. It has: M-Q4_0\.$/],
    [["mtp-Q8_0.gguf", "M-MTP-Q8_0.gguf"], "Q8_0", "M-MTP-Q8_0.gguf"],
    [["M-Q8_0.gguf", "M-MTP-Q8_0.gguf"], "M-MTP-Q8_0", "M-MTP-Q8_0.gguf"],
    [["M-Q4_K_M-imat.gguf", "M.imatrix.gguf"], "Q4_K_M", "M-Q4_K_M-imat.gguf"],
    [["M-Q4_K_M-imat.gguf", "Model-long-Q4_K_M.gguf"], "Q4_K_M", "Model-long-Q4_K_M.gguf"],
    [["M-imatrix-Q4_K_M.gguf"], "Q4_K_M", "M-imatrix-Q4_K_M.gguf"],
    [["M-Q4_K_M-imatrix.gguf", "imatrix.gguf"], "Q4_K_M", "M-Q4_K_M-imatrix.gguf"],
    [["model_q4_k_m.gguf"], "Q4_K_M", "model_q4_k_m.gguf"],
    [["M-IQ4_XS.gguf", "M-BF16.gguf"], "F16", /has no F16 file/],
    [["M-Q4_K_M.gguf"], "Q4_K", /has no Q4_K file/],
    [["a/M-Q8_0.gguf", "b/M-Q8_0.gguf"], "Q8_0", /Name one of: a\/M-Q8_0\.gguf, b\//],
    [["a/M-Q8_0.gguf", "b/M-Q8_0.gguf"], "b/M-Q8_0.gguf", "b/M-Q8_0.gguf"],
  ]) {
    const choose = () => chooseGguf("team/tiny", files, wanted);
    if (expected instanceof RegExp) assert.throws(choose, expected);
    else assert.equal(choose(), expected);
  }
});
