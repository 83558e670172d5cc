/**
 * The whole path on two real vLLM servers. OUTRIDER_TEST_VLLM names a `vllm` command whose
 * environment has the plugin. The answers are short, because a CPU build may take a second a step.
 */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { openSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, before, test } from "node:test";
import { scratch } from "../support/scratch.ts";
import {
  backend,
  eventually,
  fetchStatus,
  OFF,
  readReplyText,
  stack,
  take,
  user,
} from "../support/stack.ts";
import { findFreePort, vllmFlags } from "../support/vllm.ts";

const VLLM = process.env.OUTRIDER_TEST_VLLM;
assert.ok(VLLM, "Set OUTRIDER_TEST_VLLM to a vllm command. See docs/vllm.md.");

const MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct";
const WIDTH = 3;
const prompt = "one two three four one two three four one two three four one two";
const SAMPLED = { prompt, temperature: 0.8, seed: 8, max_tokens: 10 };
const PENALISED = {
  ...SAMPLED,
  seed: 1,
  top_p: 0.9,
  presence_penalty: 0.2,
  frequency_penalty: 0.3,
  repetition_penalty: 1.05,
};
const parameters = {
  type: "object",
  properties: { city: { enum: ["Paris", "Rome"] } },
  required: ["city"],
  additionalProperties: false,
};
const CALL = {
  messages: user("What is the weather in Paris?"),
  tools: [{ type: "function", function: { name: "weather", strict: true, parameters } }],
  tool_choice: "required",
  parallel_tool_calls: false,
  temperature: 0.8,
  seed: 1,
  max_tokens: 48,
};

const servers = [];
let api;

async function startVllm() {
  const [folder, port] = [scratch(), await findFreePort()];
  const [socket, logFile] = [join(folder, "drafts.sock"), join(folder, "log")];
  const speculation = {
    method: "outrider",
    num_speculative_tokens: WIDTH,
    speculator_options: { socket, wait_ms: 1000 },
  };
  const flags =
    `serve ${MODEL} --host 127.0.0.1 --port ${port} --dtype float32 --enforce-eager ` +
    "--max-model-len 512 --max-num-seqs 4 --gpu-memory-utilization 0.2 --speculative-config";
  const log = openSync(logFile, "w");
  const child = spawn(VLLM, [...flags.split(" "), JSON.stringify(speculation)], {
    env: { ...process.env, VLLM_NO_USAGE_STATS: "1", DO_NOT_TRACK: "1", VLLM_HOST_IP: "127.0.0.1" },
    stdio: ["ignore", log, log],
    detached: true,
  });
  const server = {
    url: `http://127.0.0.1:${port}`,
    socket,
    readLog: () => readFileSync(logFile, "utf8"),
    kill: () => child.exitCode ?? child.signalCode ?? process.kill(-child.pid, "SIGKILL"),
  };
  servers.push(server);
  await eventually(() => {
    assert.equal(child.exitCode, null, server.readLog());
    return server.readLog().includes("Application startup complete");
  }, 600_000);
  server.backend = await backend(vllmFlags(server, MODEL));
}

/** Goes straight to vLLM. With `outrider`, the request also makes the plugin ask for drafts. */
async function askVllm({ url }, outrider) {
  const response = await fetch(`${url}/v1/completions`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({
      model: MODEL,
      prompt: [582, 827, 1296],
      temperature: 0,
      max_tokens: 3,
      vllm_xargs: outrider && { outrider },
    }),
  });
  return { status: response.status, text: (await response.json()).choices?.[0].text };
}

const GREEDY_ARGS = JSON.stringify({
  tag: "test",
  prompt_length: 3,
  committed: 0,
  retry_token: 0,
  sampling: {
    seed: 0,
    choice: 0,
    temperature: 0,
    top_k: 0,
    top_p: 1,
    min_p: 0,
    presence_penalty: 0,
    frequency_penalty: 0,
    logit_bias: [],
  },
});

before(async () => {
  await Promise.all([startVllm(), startVllm()]);
  api = await stack({ backend: servers.map((one) => one.backend.url) });
});

after(async () => {
  for (const server of servers) server.kill();
  await api?.stop();
  await Promise.all(servers.map((server) => server.backend?.stop()));
});

const cases = {
  "at temperature 0": { prompt, temperature: 0, max_tokens: 10, logprobs: 1 },
  "at temperature 0.8": SAMPLED,
  "with top-p and penalties": PENALISED,
  "for a forced tool call": CALL,
};
const plain = new Map();
const describe = (reply) => readReplyText(reply) || reply.choices[0].message.tool_calls[0].function;

for (const [name, request] of Object.entries(cases)) {
  test(`drafts are accepted, and leave the text alone, ${name}`, async (t) => {
    const off = await api.complete({ ...request, ...OFF });
    const on = await api.complete(request);
    plain.set(request, describe(off));
    t.diagnostic(JSON.stringify([describe(on), off.speculation, on.speculation]));
    assert.deepEqual(describe(on), describe(off));
    assert.equal(off.speculation.drafted, 0);
    assert.ok(on.speculation.accepted > 0);
    if (request.tools) assert.match(describe(on).arguments, /^\{\s*"city":\s*"(Paris|Rome)"\s*\}$/);
  });
}

test("answers that share a batch, with each other and another client, are unchanged", async () => {
  assert.equal(new Set(plain.values()).size, plain.size);
  const alone = await askVllm(servers[0]);
  const [replies, others] = await Promise.all([
    Promise.all([...plain.keys()].map((request) => api.complete(request))),
    Promise.all(servers.map((server) => askVllm(server))),
  ]);
  assert.deepEqual(replies.map(describe), [...plain.values()]);
  assert.deepEqual(others, [alone, alone]);
});

test("a seed gives the text that it gives on our own engine", async () => {
  const own = await stack({ model: MODEL, kvCacheMb: 64, contextSize: 512 });
  try {
    for (const request of Object.values(cases))
      assert.deepEqual(describe(await own.complete(request)), plain.get(request));
  } finally {
    await own.stop();
  }
});

test("vLLM goes on serving whatever becomes of Outrider, or whatever it sends", async (t) => {
  const [server] = servers;
  const expected = await askVllm(server);
  assert.equal(expected.status, 200);
  const expectWarning = async (warning) => {
    const from = server.readLog().length;
    await eventually(async () => {
      assert.deepEqual(await askVllm(server, GREEDY_ARGS), expected);
      return warning.test(server.readLog().slice(from));
    }, 90_000);
  };
  assert.equal((await askVllm(server, "{}")).status, 400);

  server.backend.process.kill("SIGSTOP");
  await expectWarning(/without drafts.*timed out/);
  await server.backend.stop();
  assert.deepEqual(await askVllm(server, GREEDY_ARGS), expected);

  // The plugin warns of the first failure in a row, so each bad draft follows a good one.
  const script = [];
  rmSync(server.socket);
  const impostor = createServer((socket) => {
    const lines = createInterface(socket).on("error", () => socket.destroy());
    lines.on("line", (line) => {
      const drafts = JSON.parse(line).reports?.map(() => ({ tokens: script.shift() ?? [] }));
      if (drafts) socket.write(`${JSON.stringify({ drafts })}\n`);
    });
  }).listen(server.socket);
  t.after(() => impostor.close());
  await once(impostor, "listening");
  for (const [tokens, warning] of [
    [Array(WIDTH + 1).fill(5), /too long/],
    [[2 ** 30], /outside the vocabulary/],
    [[-1], /validation error/],
  ]) {
    script.push([], tokens);
    await expectWarning(warning);
  }
  impostor.close();
  server.backend = await backend(vllmFlags(server, MODEL), [
    `--port=${new URL(server.backend.url).port}`,
  ]);
});

test("a forced call is unchanged when its masks come late", async () => {
  const countTimeouts = () =>
    servers.flatMap((server) => server.readLog().match(/without drafts.*timed out/g) ?? []).length;
  const earlier = countTimeouts();
  const chunks = await api.open({ ...CALL, ...OFF });
  const readCall = (chunk) => chunk.choices[0].delta.tool_calls?.[0].function;
  const read = [];
  while (!read.some(readCall)) read.push(...(await take(chunks, 1)));
  for (const { backend } of servers) backend.process.kill("SIGSTOP");
  await eventually(() => countTimeouts() > earlier).finally(() => {
    for (const { backend } of servers) backend.process.kill("SIGCONT");
  });
  read.push(...(await Array.fromAsync(chunks)));
  const pieces = read.map((chunk) => readCall(chunk)?.arguments ?? "");
  assert.equal(pieces.join(""), plain.get(CALL).arguments);
});

test("an answer moves to a second vLLM unchanged, and ends clearly when none is left", async () => {
  await eventually(async () => {
    const metrics = await (await api.send("GET", "/metrics")).text();
    return metrics.match(/backend_up\{.*\} 1/g)?.length === 2;
  });
  const chunks = await api.open({ ...PENALISED, ...OFF });
  const first = await take(chunks, 3);
  const running = await Promise.all(
    servers.map(async (one) => (await fetchStatus(one.backend)).sequences),
  );
  const [lost, left] = running[0] === 1 ? servers : servers.toReversed();
  assert.deepEqual(running.toSorted(), [0, 1]);
  lost.kill();
  assert.equal(readReplyText([...first, ...(await Array.fromAsync(chunks))]), plain.get(PENALISED));

  const last = await api.open({ ...PENALISED, ...OFF });
  await take(last, 1);
  left.kill();
  assert.equal((await Array.fromAsync(last)).at(-1).error.code, "no_backend");
});
