import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { Command } from "commander";
import { describeClients } from "../../cli/client-setup.ts";
import { readModelFlags, withModelArgument } from "../../cli/model-argument.ts";
import { formatLogLine } from "../../cli/readable-log.ts";
import { OUTRIDER, serve } from "../support/command.ts";
import { hub } from "../support/hub.ts";
import { scratch } from "../support/scratch.ts";
import { caller, eventually, R, tinyModel } from "../support/stack.ts";

test("serve downloads a model, prints a request that works, and logs answers without their text", async (t) => {
  const state = await hub(t, tinyModel);
  const env = { ...process.env, OUTRIDER_API_KEYS: "ann:s3cret", OUTRIDER_CACHE: scratch() };
  const flags = ["--port=0", "--threads=1", `--state-dir=${scratch()}`];
  const { url, output } = await serve(t, [...OUTRIDER, "serve", "team/tiny", ...flags], { env });
  await eventually(() => / opencode\n/.test(output()));
  assert.equal(output().match(/100% +Downloading model\.safetensors/g).length, 1);
  assert.match(output(), /Preparing the \S*q8 weights[\s\S]*Loaded team\/tiny on the \w+ engine/);
  assert.equal(state.requests.filter(({ url }) => url.includes("/main/")).length, 1);

  const client = caller(url, "s3cret");
  await client.complete({ prompt: R, temperature: 0, max_tokens: 30 });
  await eventually(() => /Answer.*\n/.test(output()));
  assert.match(output(), /Answer \(length\): 30 tokens, .*[\d.]+ tokens a step, .*prompt of \d+/);
  const body = JSON.parse(/-d '(.*)'/.exec(output())[1]);
  const reply = await fetch(/curl (\S+)/.exec(output())[1], {
    method: "POST",
    headers: { "content-type": "application/json", authorization: "Bearer s3cret" },
    body: JSON.stringify({ ...body, max_tokens: 2 }),
  });
  assert.equal((await reply.json()).model, "team/tiny");
  assert.doesNotMatch(output(), /s3cret| a b c|"event"|\r/);
});

test("the default is a chat model at q8, and a GGUF file keeps its own precision", () => {
  const read = (...args) => {
    const command = withModelArgument(new Command()).parse(args, { from: "user" });
    const { model, quant } = readModelFlags(command);
    return [model, quant];
  };
  assert.deepEqual(read(), ["HuggingFaceTB/SmolLM2-360M-Instruct", "q8"]);
  assert.deepEqual(read("a/b", "--quant=f32"), ["a/b", "f32"]);
  assert.deepEqual(read("--model=a/b:Q4_0"), ["a/b:Q4_0", "f32"]);
  assert.throws(() => read("a/b", "--model=c/d"), /Name one model/);
});

test("the agents' commands survive a shell, whatever the model is called", () => {
  const model = `it's "my" $model`;
  const text = describeClients({ url: "http://0.0.0.0:9", model, contextLength: 8192 }, true);
  const runAs = (title, definition) => {
    const command = text.split(`${title}:\n`)[1].split("\n\n")[0];
    return execFileSync("bash", ["-c", `${definition}\n${command}`], { encoding: "utf8" });
  };
  const args = runAs("Codex", `codex() { printf '%s\\n' "$@"; }`).trimEnd().split("\n");
  assert.equal(args[1], model);
  assert.match(args.at(-1), /base_url="http:\/\/localhost:9\/v1".*env_key="OUTRIDER_API_KEY"/);
  const config = JSON.parse(runAs("opencode", "opencode() { printenv OPENCODE_CONFIG_CONTENT; }"));
  assert.equal(config.provider.outrider.models[model].limit.context, 8192);
  assert.match(text, /Coding agents need a context/);
});

test("the readable log words answers and problems, and drops routine events", () => {
  const format = (level, event, fields) =>
    formatLogLine(JSON.stringify({ time: new Date(0), level, event, ...fields }))?.slice(10);
  const counts = { prompt_tokens: 36, cached_tokens: 20, completion_tokens: 90, steps: 60 };
  assert.equal(
    format("info", "answer", { outcome: "stop", ...counts, ttft_ms: 120, tokens_per_s: 41.27 }),
    "Answer (stop): 90 tokens, 41.3 tokens/s, 1.50 tokens a step, first after 120 ms, prompt of 36 (20 cached)",
  );
  assert.equal(format("warn", "link_down", { problem: "a\nb" }), "warn: link down, problem: a b");
  assert.equal(format("info", "request", { status: 200 }), undefined);
  assert.equal(formatLogLine("null"), "null");
});
