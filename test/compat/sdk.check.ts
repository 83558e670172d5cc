/** The released SDK against this server, and this SDK against the released server. */
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { after, describe, test } from "node:test";
import { pathToFileURL } from "node:url";
import { run } from "../support/command.ts";
import { fitted, WORKER_URL } from "../support/fitted.ts";
import { packReleasedSdk, startRelease } from "../support/release.ts";
import { scratch } from "../support/scratch.ts";
import { caller, OFF, R, readReplyText, stack, user } from "../support/stack.ts";

const models = await fitted();
const variables = {
  OUTRIDER_API_KEYS: "ann:key",
  OUTRIDER_ADMIN_KEY: "admin",
  OUTRIDER_CONCURRENT_REQUESTS: "1",
};
const REQUEST = { prompt: "! a", temperature: 0.8, seed: 3, max_tokens: 60, ignore_eos: true };
const MODEL = { speculation: { drafter: "model", min_nodes: 8, learn: false } };

async function importSdk(pathOf) {
  const modules = await Promise.all(
    ["index", "device", "split"].map((name) => import(pathOf(name))),
  );
  return Object.assign({}, ...modules);
}

/** Uses each part of an SDK: answers, sessions, tokens, the datastore, and both kinds of socket. */
async function exercise(t, { Outrider, DeviceDrafter, SplitModel }, options) {
  const client = new Outrider(options);
  assert.deepEqual(
    (await client.models()).map(({ id }) => id),
    ["deep"],
  );
  const expected = readReplyText(await client.completions.create({ ...REQUEST, ...OFF }));
  assert.equal(readReplyText(await Array.fromAsync(client.completions.stream(REQUEST))), expected);
  await assert.rejects(client.completions.create({ prompt: R, n: 0 }), {
    name: "APIError",
    param: "n",
  });
  assert.equal((await client.datastore.add({ documents: [R] })).added.tokens, 14);
  assert.equal((await client.datastore.clear()).tokens, 0);

  const session = await client.sessions.create();
  const guestOptions = { ...options, apiKey: (await session.createToken()).token };
  const [device, model] = [new DeviceDrafter(guestOptions), new SplitModel(options)];
  t.after(() => [device, model].map((part) => part.close()));
  await device.attach(session);
  const guest = new Outrider(guestOptions).sessions.open(session.id);
  const drafted = await guest.completions.create({ ...REQUEST, ...MODEL });
  assert.equal(readReplyText(drafted), expected);
  assert.ok(drafted.speculation.accepted_by.device > 10, JSON.stringify(drafted.speculation));
  const chunks = await Array.fromAsync(guest.chat.stream({ messages: user("Hi"), max_tokens: 4 }));
  assert.deepEqual(await Array.fromAsync(guest.replay()), chunks);
  assert.equal((await guest.get()).messages.length, 4);
  await session.delete();
  await assert.rejects(device.attach(session), { code: "session_not_found" });

  for (const min_nodes of [0, 8])
    assert.equal((await model.create({ ...REQUEST, speculation: { min_nodes } })).text, expected);
}

const packed = await packReleasedSdk();
const released = await importSdk((name) => pathToFileURL(join(packed, "dist", `${name}.js`)));
const api = await stack({ ...models, staged: "split", variables });
after(api.stop);

describe("the released SDK works against this server", () => {
  test("with a key from the settings", (t) =>
    exercise(t, released, { baseURL: api.url, apiKey: "key" }));

  test("with a stored key", async (t) => {
    const { key } = await caller(api.url, "admin").ok("POST", "/admin/keys", { tenant: "bob" });
    await exercise(t, released, { baseURL: api.url, apiKey: key });
  });
});

test("each type that the released SDK exported is interchangeable with today's", async () => {
  const lines = ["types", "split"].flatMap((module) => {
    const declarations = readFileSync(join(packed, "dist", `${module}.d.ts`), "utf8");
    const names = declarations.match(/(?<=^export (interface|type) )\w+/gm);
    return names.map((name) => {
      const [old, now] = [join(packed, "dist", `${module}.js`), resolve("sdk", `${module}.ts`)].map(
        (path) => `import(${JSON.stringify(path)}).${name}`,
      );
      return `export const ${name} = (a: ${old}, b: ${now}): [${now}, ${old}] => [a, b];`;
    });
  });
  assert.ok(lines.length > 20, `only ${lines.length} types were found`);
  const folder = scratch();
  const config = {
    extends: resolve("tsconfig.browser.json"),
    include: ["check.mts"],
  };
  writeFileSync(join(folder, "check.mts"), lines.join("\n"));
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config));
  const tsc = [process.execPath, "node_modules/typescript/bin/tsc"];
  const { code, stdout } = await run([...tsc, "-p", folder]);
  assert.equal(code, 0, stdout);
});

test("this SDK works against the released server, which has no tickets", async (t) => {
  const flags = ["--model", models.model, "--draft-model", models.draftModel, "--staged", "split"];
  const { url } = await startRelease(
    t,
    ["dev", ...flags, "--threads", "1", "--state-dir", scratch()],
    variables,
  );
  const current = await importSdk((name) => `../../sdk/${name}.ts`);
  await exercise(t, current, { baseURL: url, apiKey: "key", workerURL: WORKER_URL });
});
