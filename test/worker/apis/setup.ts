/** One stack for all the API suites, in front of a model that says what each test tells it to. */
import assert from "node:assert/strict";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { startBackend } from "../../../gpu-backend/server/start-backend.ts";
import { killRuntime } from "../../support/runtime.ts";
import { scratch } from "../../support/scratch.ts";
import { scriptedModel } from "../../support/scripted-model.ts";
import { caller, stack } from "../../support/stack.ts";

let script = () => "";
let hold = { position: Infinity };

export const model = {
  /** The last prompt, as text. */
  prompt: "",
  /** Sets the answer from now on: text, or a function of the prompt. */
  say(answer) {
    script = typeof answer === "string" ? () => answer : answer;
  },
  /** Keeps an answer going: past this many tokens, steps are slow until the result is called. */
  holdAt(position) {
    const { promise, resolve } = Promise.withResolvers();
    hold = { position, promise };
    return () => resolve();
  },
};

const scripted = scriptedModel((prompt) => {
  model.prompt = prompt;
  return script(prompt);
});
export const { tokenizer } = scripted;
const { step } = scripted.verifier;
scripted.verifier.step = async (batch) => {
  if (batch.some(({ draw }) => draw?.position >= hold.position))
    await Promise.race([hold.promise, sleep(200)]);
  return step(batch);
};
const backend = await startBackend(scripted, {
  host: "127.0.0.1",
  port: 0,
  maxRunning: 16,
  maxWaiting: 64,
  log() {},
});

export const KEY = "ann-key";
const options = {
  backend: [backend.url],
  stateDir: scratch(),
  variables: { OUTRIDER_API_KEYS: `ann:${KEY},bob:bob-key` },
};

async function start() {
  const { url, stop } = await stack(options);
  return { url, stop, ...caller(url, KEY) };
}

export const api = await start();
after(() => Promise.all([api.stop(), backend.stop(0)]));

/** Kills the edge, and starts it again on what it had stored. */
export async function crashEdge(meanwhile) {
  killRuntime();
  meanwhile();
  await api.stop();
  Object.assign(api, await start());
}

export const greedy = { model: "scripted", temperature: 0 };

export const PLACE = {
  type: "object",
  properties: { city: { type: "string" } },
  required: ["city"],
  additionalProperties: false,
};
export const TOOLS = [
  { name: "weather", description: "The weather now", parameters: PLACE },
  { name: "time", parameters: { type: "object", properties: {}, additionalProperties: false } },
];
export const CHAT_TOOLS = TOOLS.map((tool) => ({ type: "function", function: tool }));

/** The arguments are JSON text, so that a test can see that they pass through unchanged. */
export const call = (name, json) =>
  `<tool_call>\n{"name": "${name}", "arguments": ${json}}\n</tool_call>`;

export const THOUGHT_AND_CALLS = [
  "<think>Two cities.</think>Let me look.",
  call("weather", '{"city": "Oslo"}'),
  call("weather", '{"city": "Bergen", "n": 12345678901234567890}'),
].join("");

export const REPORT = '{"degrees": -3}';
export const lookUp = ({ city }) => `RESULT for ${city}`;
export const settings = () => ({ baseURL: `${api.url}/v1`, apiKey: KEY });

/** The model calls a tool, and answers with REPORT once it has what `lookUp` returns. */
export function scriptToolLoop() {
  const thinkAndCall = `<think>Ask.</think>${call("weather", '{"city": "Oslo"}')}`;
  model.say((prompt) => (prompt.includes("RESULT for Oslo") ? REPORT : thinkAndCall));
}

/** The data of a stream's events, each of which must be named after its `type`. */
export async function* namedEvents(response) {
  assert.equal(response.status, 200, response.ok ? "" : await response.text());
  let rest = "";
  for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
    const events = (rest + text).split("\n\n");
    rest = events.pop();
    for (const event of events.filter((one) => one !== ":")) {
      const [, name, data] = /^event: (.+)\ndata: (.+)$/.exec(event);
      assert.equal(JSON.parse(data).type, name);
      yield JSON.parse(data);
    }
  }
  assert.equal(rest, "");
}
