import assert from "node:assert/strict";
import { after, test } from "node:test";
import { OBJECTS, WORKER } from "../../local/edge.ts";
import { serve } from "../support/command.ts";
import { scratch } from "../support/scratch.ts";
import { backend, caller, EDGE, R, readReplyText } from "../support/stack.ts";

Object.assign(process.env, {
  WRANGLER_SEND_METRICS: "false",
  WRANGLER_SEND_ERROR_REPORTS: "false",
  WRANGLER_HIDE_BANNER: "true",
  WRANGLER_NO_SKILLS_UPDATE_PROMPTS: "true",
  CLOUDFLARE_CF_FETCH_ENABLED: "false",
  XDG_CONFIG_HOME: scratch(),
  NO_COLOR: "1",
});

const one = await backend();
after(one.stop);

const wranglerDev = (t, ...more) =>
  serve(t, [
    ...[process.execPath, "node_modules/wrangler/bin/wrangler.js", "dev", "--ip", "127.0.0.1"],
    ...["--port", "0", "--inspector-port", "0", "--persist-to", scratch()],
    ...["--var", `OUTRIDER_BACKENDS:${one.url}`, ...more],
  ]);

test("wrangler dev serves completions from a running backend", async (t) => {
  const { url } = await wranglerDev(t, "--var", "OUTRIDER_API_KEYS:ann:key");
  const chunks = await caller(url, "key").stream({
    prompt: R,
    temperature: 0,
    max_tokens: 6,
    ...EDGE,
  });
  assert.equal(readReplyText(chunks), " c d e f a b");
  assert.ok(chunks.at(-1).speculation.accepted_by.edge > 0);
});

test("outside outrider dev, a worker with no keys refuses everyone", async (t) => {
  const { url } = await wranglerDev(t, "--var", "OUTRIDER_API_KEYS:");
  for (const key of [undefined, "local"]) {
    const { status, body } = await caller(url, key).attempt({ prompt: R });
    assert.equal(status, 401);
    assert.match(body.error.message, /OUTRIDER_API_KEYS/);
  }
});

test("a deployment keeps request headers out of its logs, and updates its objects at once", async () => {
  const { unstable_readConfig } = await import("wrangler");
  const { observability, durable_objects, migrations } = await unstable_readConfig({
    config: "wrangler.toml",
  });
  assert.equal(observability.logs?.invocation_logs, false);
  assert.equal(durable_objects.code_update_strategy?.mode, "immediate");
  assert.deepEqual(
    migrations.flatMap((step) => step.new_sqlite_classes),
    OBJECTS,
  );
});

test("outrider dev runs the worker as wrangler.toml describes it", async () => {
  const { unstable_readConfig } = await import("wrangler");
  const config = await unstable_readConfig({ config: "wrangler.toml" });
  const {
    name,
    compatibility_date: compatibilityDate,
    compatibility_flags: compatibilityFlags,
  } = config;
  assert.deepEqual(WORKER, { name, compatibilityDate, compatibilityFlags });
  assert.deepEqual(
    structuredClone(config.durable_objects.bindings),
    OBJECTS.map((one) => ({ name: one.toUpperCase(), class_name: one })),
  );
});
