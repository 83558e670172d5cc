/** The playground's form. */
import {
  APIError,
  type ClientOptions,
  type Model,
  Outrider,
  type SpeculationParams,
} from "../sdk/index.ts";
import { DeviceSwitch } from "./device-switch.ts";
import { EXAMPLES, type Example } from "./examples.ts";
import { type Chunks, Lane, type Result } from "./lane.ts";

const element = <T = HTMLInputElement>(id: string): T => document.getElementById(id) as T;
const form = element<HTMLFormElement>("form");
const speculative = new Lane(element("speculative"), element("lane"));
const plain = new Lane(element("plain"), element("lane"));

const device = new DeviceSwitch(element("device-state"));
let models: Model[] = [];

/** The key stays in its field: it is not stored anywhere. */
function connection(): ClientOptions {
  return { baseURL: location.origin, apiKey: element("key").value.trim(), maxRetries: 0 };
}

function client(): Outrider {
  return new Outrider(connection());
}

async function loadModels(): Promise<void> {
  models = await client().models();
  element("model").replaceChildren(...models.map(({ id }) => new Option(id)));
  showError(models.length > 0 ? undefined : new Error("No backend is ready yet."));
  await switchDevice();
}

async function switchDevice(): Promise<void> {
  const model = models.find(({ id }) => id === element("model").value);
  const isOn = model?.drafter !== undefined && element("device").checked;
  element("device-field").hidden = !model?.drafter;
  element("device-legend").hidden = !isOn;
  if (isOn) await device.turnOn(connection(), model);
  else device.turnOff();
}

/** Runs the prompt. A race runs it with and then without speculation, so neither slows the other. */
async function run(isRace: boolean, signal: AbortSignal): Promise<void> {
  const prompt = element("prompt").value;
  const { valueAsNumber: seed } = element("seed");
  const shared = {
    model: element("model").value || undefined,
    temperature: element("temperature").valueAsNumber,
    max_tokens: element("max-tokens").valueAsNumber,
    seed: Number.isNaN(seed) ? Math.floor(Math.random() * 1e6) : seed,
  };
  const ask = (drafter: SpeculationParams["drafter"], more = {}): Chunks => {
    // A race adds nothing to the datastore, or the next race would draft from this answer.
    const params = { ...shared, ...more, speculation: { drafter, trace: true, learn: !isRace } };
    const messages = [{ role: "user" as const, content: prompt }];
    return element("route").value === "chat"
      ? client().chat.stream({ ...params, messages }, { signal })
      : client().completions.stream({ ...params, prompt }, { signal });
  };

  speculative.reset(true);
  plain.reset(isRace);
  // Prefill the prompt beforehand, or only the second run would hit the prefix cache.
  if (isRace) for await (const _ of ask("none", { max_tokens: 1 }));
  // With "auto" the controller might not use the device, and the switch would have no visible effect.
  const on = await device.during(client(), (session) =>
    speculative.play(ask(device.isReady ? "both" : "auto", { session }), shared.max_tokens),
  );
  if (!isRace) return;
  const off = await plain.play(ask("none"), shared.max_tokens);
  element("race-result").textContent = describeRace(on, off, shared.seed);
}

function describeRace(on: Result, off: Result, seed: number): string {
  const sameness = on.text === off.text ? "The same text" : "The texts differ";
  if (!on.tokensPerSecond || !off.tokensPerSecond) return `${sameness} on seed ${seed}.`;
  const ratio = (on.tokensPerSecond / off.tokensPerSecond).toFixed(2);
  return `${sameness} on seed ${seed}, at ${ratio}× the speed.`;
}

function showError(error: unknown): void {
  const needsKey = error instanceof APIError && error.status === 401;
  const isFirstAsk = needsKey && element("key-field").hidden;
  if (needsKey) element("key-field").hidden = false;
  if (isFirstAsk) element("key").focus();
  element("error").hidden = error === undefined || isFirstAsk === true;
  element("error").textContent = error instanceof Error ? error.message : "";
}

function showRunning(isRunning: boolean): void {
  element("run").hidden = element("race").hidden = isRunning;
  element("stop").hidden = !isRunning;
}

function choose({ prompt, temperature }: Example): void {
  element("prompt").value = prompt;
  element("temperature").valueAsNumber = temperature;
}

form.onsubmit = async (event) => {
  event.preventDefault();
  if (!element("stop").hidden) return;
  const abort = new AbortController();
  element("stop").onclick = () => abort.abort();
  element("race-result").textContent = "";
  showError(undefined);
  showRunning(true);
  await run(event.submitter?.id === "race", abort.signal).catch((error) => {
    if (!abort.signal.aborted) showError(error);
  });
  showRunning(false);
};

element("prompt").onkeydown = ({ key, ctrlKey, metaKey }) => {
  if (key === "Enter" && (ctrlKey || metaKey)) form.requestSubmit();
};
element("device").onchange = element("model").onchange = () => switchDevice().catch(showError);
element("key").onchange = () => loadModels().catch(showError);

for (const example of EXAMPLES) {
  const button = {
    type: "button",
    className: "example",
    textContent: example.name,
    onclick: () => choose(example),
  };
  element("examples").append(Object.assign(document.createElement("button"), button));
}
choose(EXAMPLES[0]!);
loadModels().catch(showError);
