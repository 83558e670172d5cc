import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { after, test } from "node:test";
import { readSettings } from "../../core/config/settings.ts";
import { OUTRIDER, run } from "../support/command.ts";
import { deployment } from "../support/deployment.ts";
import { range } from "../support/random.ts";
import { backend, caller, eventually, R, stack } from "../support/stack.ts";

const ADMIN_KEY = "admin-secret";
const one = await backend();
const edge = await deployment({
  variables: {
    OUTRIDER_BACKENDS: one.url,
    OUTRIDER_ADMIN_KEY: ADMIN_KEY,
    OUTRIDER_API_KEYS: "ann:key-a",
  },
  isolates: [{}, {}],
});
after(() => Promise.all([edge.stop(), one.stop()]));

const admin = caller(edge.url, ADMIN_KEY);
const create = (tenant) => admin.ok("POST", "/admin/keys", { tenant });
const statusWith = async (key, url = edge.url) =>
  (await caller(url, key).call("GET", "/v1/models")).status;
const keys = (args, OUTRIDER_ADMIN_KEY = ADMIN_KEY) =>
  run([...OUTRIDER, "keys", ...args, "--url", edge.url], {
    env: { ...process.env, OUTRIDER_ADMIN_KEY },
  });

test("outrider keys creates, lists and revokes a key, and prints it only once", async () => {
  const { stdout, stderr } = await keys(["create", "--tenant", "cli", "--name", "a laptop"]);
  assert.match(stdout, /^\w+\n$/, stderr);
  const key = stdout.trim();
  await caller(edge.url, key).complete({ prompt: R });
  const listed = (await keys(["list", "--tenant", "cli"])).stdout;
  assert.match(listed, /^ID +TENANT +CREATED +REVOKED +NAME\nkey_\w+ +cli +\S+ +- +a laptop\n$/);
  assert.match((await keys(["revoke", key])).stdout, /^Revoked key_\w+ of cli/);
  assert.equal(await statusWith(key), 401);
  assert.ok(![stderr, listed, ...edge.logs].join().includes(key.slice(-64)));
});

test("outrider keys says what is wrong", async () => {
  for (const [args, adminKey, message] of [
    [["list"], "", /Set OUTRIDER_ADMIN_KEY/],
    [["create", "--tenant", "a b"], ADMIN_KEY, /tenant: expected 1 to 64/],
    [["revoke", "key-a"], ADMIN_KEY, /remove it from that secret/],
  ]) {
    const { code, stdout, stderr } = await keys(args, adminKey);
    assert.deepEqual([code, stdout], [1, ""]);
    assert.match(stderr, message);
  }
});

test("the admin key manages keys and does nothing else, and no other key manages them", async () => {
  const { id, key } = await create("bob");
  for (const secret of [undefined, "key-a", key, `${ADMIN_KEY}x`]) {
    for (const call of [
      ["GET", "/admin/keys"],
      ["POST", "/admin/keys", { tenant: "x" }],
      ["DELETE", `/admin/keys/${id}`],
    ])
      assert.equal((await caller(edge.url, secret).call(...call)).status, 401);
  }
  assert.equal(await statusWith(ADMIN_KEY), 401);
  assert.equal((await admin.call("DELETE", `/admin/keys/key_${"0".repeat(32)}`)).status, 404);
  assert.equal((await admin.call("GET", "/admin/keys?after=none")).body.error.param, "after");
  assert.throws(
    () => readSettings({ OUTRIDER_API_KEYS: "a:k", OUTRIDER_ADMIN_KEY: "k" }),
    /ADMIN_KEY/,
  );
});

test("a key is stored as its digest, and shares its tenant with a key from the settings", async () => {
  const { id, key } = await create("ann");
  const session = await caller(edge.url, "key-a").ok("POST", "/v1/sessions");
  await caller(edge.url, key).ok("GET", `/v1/sessions/${session.id}`);
  const { rows } = await edge.inspect("KEYS", ["keys"], {
    sql: `SELECT * FROM keys WHERE id = '${id}'`,
  });
  assert.equal(rows[0].digest, createHash("sha256").update(key).digest("hex"));
  assert.ok(!JSON.stringify(rows).includes(key.slice(-64)));
  for (const wrong of [rows[0].digest, id, key.slice(0, -64) + rows[0].digest])
    assert.equal(await statusWith(wrong), 401);
});

test("thousands of keys are listed page by page", async () => {
  const sql = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2500)
    INSERT INTO keys (id, tenant, digest, created_at) SELECT 'key_' || i, 'user' || i, '', 0 FROM n`;
  await edge.inspect("KEYS", ["keys"], { sql });
  const listed = JSON.parse((await keys(["list", "--json"])).stdout);
  assert.deepEqual(
    listed.map(({ tenant }) => tenant).filter((tenant) => tenant.startsWith("user")),
    range(2500).map((i) => `user${i + 1}`),
  );
  assert.equal(await statusWith((await create("last")).key), 200);
});

test("a known key, a wrong one and an invented one cost no object call", async () => {
  const { key } = await create("cy");
  await statusWith(key);
  const hex = (bytes) => randomBytes(bytes).toString("hex");
  const startedAt = Date.now();
  const { calls } = await edge.measure(async () => {
    for (const _ of range(40)) {
      const secrets = [key, "key-a", key.slice(0, -64) + hex(32), `outrider_${hex(16)}_${hex(32)}`];
      assert.deepEqual(
        await Promise.all(secrets.map((one) => statusWith(one))),
        [200, 200, 401, 401],
      );
    }
  });
  assert.equal(calls("Keys.find"), 0);
  assert.ok(calls("Keys.changesSince") <= 1 + (Date.now() - startedAt) / 5000);
});

test("a new key works at once in another isolate, and its revocation reaches there, with its tokens", async () => {
  const [revoked, kept] = [await create("dee"), await create("dee")];
  const far = caller(edge.urls[1], revoked.key);
  const { id } = await far.ok("POST", "/v1/sessions");
  const { token } = await far.ok("POST", `/v1/sessions/${id}/tokens`);
  const statuses = () =>
    Promise.all([revoked.key, token, kept.key].map((one) => statusWith(one, edge.urls[1])));
  assert.deepEqual(await statuses(), [200, 200, 200]);
  const first = await admin.ok("DELETE", `/admin/keys/${revoked.id}`);
  assert.equal(await statusWith(token), 401);
  await eventually(async () => String(await statuses()) === "401,401,200");
  assert.deepEqual(await admin.ok("DELETE", `/admin/keys/${revoked.id}`), first);
});

test("while the key store fails, known keys work, and an unchecked one is not called wrong", async (t) => {
  const [known, unused] = [await create("eve"), await create("eve")];
  await statusWith(known.key);
  await edge.inject(t, { fail: ["Keys.find", "Keys.changesSince"] });
  await eventually(async () => {
    assert.deepEqual([await statusWith(known.key), await statusWith("key-a")], [200, 200]);
    return edge.logs.some((line) => /object_unreachable.*key store/.test(line));
  });
  assert.ok((await statusWith(unused.key)) >= 500);
});

test("an admin key ends outrider dev's keyless mode, and stored tenants count as others", async (t) => {
  const dev = await stack({ backend: [one.url], variables: { OUTRIDER_ADMIN_KEY: ADMIN_KEY } });
  t.after(dev.stop);
  assert.equal(await statusWith(undefined, dev.url), 401);
  const add = (tenant) => caller(dev.url, ADMIN_KEY).ok("POST", "/admin/keys", { tenant });
  const ann = caller(dev.url, (await add("ann")).key);
  const showsMemory = async () =>
    /^outrider_dispatcher_wasm_bytes/m.test(await (await ann.send("GET", "/metrics")).text());
  assert.equal(await showsMemory(), true);
  await add("bob");
  assert.equal(await showsMemory(), false);
});
