import assert from "node:assert/strict";
import { globSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { OUTRIDER, run, serve } from "../support/command.ts";
import { range } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { caller, eventually, R, readReplyText, tinyModel } from "../support/stack.ts";

const dev = (...more) => [
  ...OUTRIDER,
  "dev",
  "--model",
  tinyModel,
  "--state-dir",
  scratch(),
  "--port",
  "0",
  ...more,
];

for (const signal of ["SIGINT", "SIGTERM"]) {
  test(`dev prints a request that works, and ${signal} stops every process`, async (t) => {
    const server = await serve(t, dev("--backends", "2", "--link-delay-ms", "4"));
    await eventually(() => /-d '.*'/.test(server.output()));
    const body = JSON.parse(/-d '(.*)'/.exec(server.output())[1]);
    assert.equal((await caller(server.url).complete(body)).model, "tiny");
    server.child.kill(signal);
    assert.deepEqual(await server.exited, [0, null]);
    await eventually(server.isGone);
  });
}

test("dev prints nothing but JSON lines and progress until it is ready", async (t) => {
  const server = await serve(t, dev());
  const [log] = server.output().split(/^.*ready (?:at|on) http/im);
  const others = log.split("\n").filter((line) => line && !/^\{|\d%/.test(line));
  assert.match(log, /"backend_ready"/);
  assert.deepEqual(others, []);
});

test("git ignores a state folder that the command made, and no folder that it was given", async (t) => {
  const given = scratch();
  await serve(t, dev("--backends", "0", "--state-dir", given));
  await serve(t, dev("--backends", "0", "--state-dir", join(given, "new")));
  assert.deepEqual(globSync(["*/.gitignore", ".gitignore"], { cwd: given }), ["new/.gitignore"]);
});

test("SIGTERM to npm alone stops all that npm start began", async (t) => {
  const flags = dev().slice(OUTRIDER.length + 1);
  const server = await serve(t, ["npm", "start", "--ignore-scripts", "--", ...flags]);
  server.child.kill("SIGTERM");
  await eventually(server.isGone);
});

test("datastore add keeps what it can read, and stats and clear agree", async (t) => {
  const env = { ...process.env, OUTRIDER_API_KEYS: "ann:key", OUTRIDER_API_KEY: "key" };
  const { url } = await serve(t, dev(), { env });
  const folder = scratch();
  writeFileSync(join(folder, "a.md"), R);
  writeFileSync(join(folder, "b.jsonl"), '{"text":" a b"}\nnot json\n');
  writeFileSync(join(folder, "c.bin"), Buffer.alloc(9));
  const datastore = (...args) => run([...OUTRIDER, "datastore", ...args, "--url", url], { env });

  const added = await datastore("add", folder);
  assert.match(added.stdout, /^Added 16 tokens in 2 documents, and skipped 2/);
  assert.match(
    added.stderr,
    /b\.jsonl:2: it is not valid JSON[\s\S]*c\.bin: it is a binary file[\s\S]*100%/,
  );
  assert.equal(JSON.parse((await datastore("stats", "--json")).stdout).tokens, 16);
  assert.match((await datastore("clear")).stdout, /holds 0 tokens/);
  assert.deepEqual(await datastore("stats", "--key", "wrong"), {
    code: 1,
    stdout: "",
    stderr: "outrider: The API key is not valid.\n",
  });
  assert.equal(
    readReplyText(await caller(url, "key").complete({ prompt: R, temperature: 0, max_tokens: 1 })),
    " c",
  );

  const taken = await run(dev("--port", new URL(url).port));
  assert.match(taken.stderr, /^outrider: Port \d+ is in use/);
});

test("bench replay prints one JSON object", async () => {
  const trace = join(scratch(), "trace.json");
  const row = { prompt: [99], output: range(45) };
  writeFileSync(trace, JSON.stringify({ warm: [row], test: [row] }));
  const replay = async (...more) =>
    JSON.parse(
      (
        await run([
          ...OUTRIDER,
          "bench",
          "replay",
          "--trace",
          trace,
          "--nodes",
          "8",
          "--json",
          ...more,
        ])
      ).stdout,
    );
  assert.ok((await replay()).tokens_per_step > 5);
  assert.equal((await replay("--cold")).tokens_per_step, 1);
});

test("a mistake gets one line that names it", async () => {
  for (const [command, message] of [
    [dev("--port", "http"), /--port.*whole number/],
    [dev("--quant", "q2"), /f32, q8, q4/],
    [dev("--backend", "gpu1"), /http, https, ws or wss/],
    [dev("--host", "0.0.0.0"), /Set OUTRIDER_API_KEYS/],
    [dev("--model", "./no/such/folder"), /neither a folder nor a hub id/],
    [[...OUTRIDER, "backend", "--host", "0.0.0.0"], /Set OUTRIDER_BACKEND_TOKEN/],
    [[...OUTRIDER, "bench", "replay", "--trace", "gone.json"], /gone\.json is missing/],
  ]) {
    const { code, stderr } = await run(command);
    assert.deepEqual([code, stderr.trim().split("\n").length], [1, 1], stderr);
    assert.match(stderr, message);
  }
});

test("every command has help", async () => {
  for (const words of [
    "serve",
    "check",
    "dev",
    "backend",
    "datastore add",
    "bench",
    "bench replay",
  ]) {
    const { stdout } = await run([...OUTRIDER, ...words.split(" "), "--help"]);
    assert.ok(stdout.startsWith(`Usage: outrider ${words} `), stdout);
  }
});
