/** Wires the page's form to the conversation, and switches between the chat and the live figures. */
import type { Model } from "../sdk/index.ts";
import { client, connection, showError } from "./connection.ts";
import { Conversation } from "./conversation.ts";
import { DeviceSwitch } from "./device-switch.ts";
import { byId, create } from "./dom.ts";
import {
  EXAMPLE_RESULT,
  EXAMPLE_SCHEMA,
  EXAMPLE_TOOL,
  EXAMPLES,
  type Example,
} from "./examples.ts";
import { LiveFigures } from "./live-figures.ts";
import { readMode } from "./settings.ts";

const form = byId<HTMLFormElement>("form");
const device = new DeviceSwitch(byId("device-state"));
const conversation = new Conversation(byId("turns"), device);
const live = new LiveFigures(byId("live"));
let models: Model[] = [];

async function loadModels(): Promise<void> {
  models = await client().models();
  byId("model").replaceChildren(...models.map(({ id }) => new Option(id)));
  showError(models.length > 0 ? undefined : new Error("No backend is ready yet."));
  await showModel();
}

/** Offers what the chosen model can do. A base model gets only the examples that continue a text. */
async function showModel(): Promise<void> {
  const model = models.find(({ id }) => id === byId("model").value);
  const isBaseModel = model?.chat_template === false;
  const examples = EXAMPLES.filter(({ mode }) => (mode === "text") === isBaseModel);
  byId("examples").replaceChildren(...examples.map(renderExample));
  if (!byId("prompt").value) chooseExample(examples[0]!);

  const usesDevice = model?.drafter !== undefined && byId("device").checked;
  byId("device-field").hidden = !model?.drafter;
  byId("device-legend").hidden = !usesDevice;
  if (usesDevice) await device.turnOn(connection(), model);
  else device.turnOff();
}

function renderExample(example: Example): HTMLElement {
  const button = create("button", "example", example.name);
  button.type = "button";
  button.onclick = () => chooseExample(example);
  return button;
}

function chooseExample({ mode, prompt, temperature }: Example): void {
  byId("mode").value = mode;
  byId("prompt").value = prompt;
  byId("temperature").valueAsNumber = temperature;
  startOver();
}

function startOver(): void {
  conversation.clear();
  showComposer();
}

function showComposer(): void {
  const call = conversation.pendingCall;
  byId("prompt-label").textContent = call ? `Result of ${call.function.name}` : "Message";
  byId("schema-field").hidden = readMode() !== "schema";
  byId("tool-field").hidden = readMode() !== "tool";
  byId("reasoning-field").hidden = readMode() === "text";
  byId("new-chat").hidden = !byId("turns").hasChildNodes();
}

function showRunning(isRunning: boolean): void {
  byId("send").hidden = byId("race").hidden = isRunning;
  byId("stop").hidden = !isRunning;
  byId("examples").disabled = byId("new-chat").disabled = byId("prompt").readOnly = isRunning;
}

function showView(): void {
  const isLive = location.hash === "#figures";
  byId("chat").hidden = isLive;
  byId("live").hidden = !isLive;
  for (const link of document.querySelectorAll<HTMLAnchorElement>("nav a[href^='#']"))
    link.ariaCurrent = (link.hash === "#figures") === isLive ? "page" : null;
  if (isLive) live.start();
  else live.stop();
}

form.onsubmit = async (event) => {
  event.preventDefault();
  if (!byId("stop").hidden) return;
  const abort = new AbortController();
  byId("stop").onclick = () => abort.abort();
  showError(undefined);
  showRunning(true);
  try {
    await conversation.send(byId("prompt").value, event.submitter?.id === "race", abort.signal);
    const isExampleCall = conversation.pendingCall?.function.name === EXAMPLE_TOOL.name;
    if (readMode() !== "text") byId("prompt").value = isExampleCall ? EXAMPLE_RESULT : "";
  } catch (error) {
    if (!abort.signal.aborted) showError(error);
  }
  showRunning(false);
  showComposer();
  byId("prompt").focus();
};

byId("prompt").onkeydown = ({ key, ctrlKey, metaKey }) => {
  if (key === "Enter" && (ctrlKey || metaKey)) form.requestSubmit();
};
byId("device").onchange = byId("model").onchange = () => showModel().catch(showError);
byId("key").onchange = () => loadModels().catch(showError);
byId("mode").onchange = showComposer;
byId("new-chat").onclick = startOver;
window.onhashchange = showView;

byId("schema").value = JSON.stringify(EXAMPLE_SCHEMA, null, 2);
byId("tool").value = JSON.stringify(EXAMPLE_TOOL, null, 2);
showView();
loadModels().catch(showError);
