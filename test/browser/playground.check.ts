import assert from "node:assert/strict";
import { after, test } from "node:test";
import { launchChromium } from "../support/chromium.ts";
import { scriptedBackend, writeCall, writeThought } from "../support/scripted-model.ts";
import { eventually, ON, R, stack } from "../support/stack.ts";

const [open, keyed] = [await stack(), await stack({ variables: { OUTRIDER_API_KEYS: "ann:key" } })];
function script(prompt, { role, content }) {
  if (role === "tool") return `The tool said ${content}`;
  if (prompt.includes("get_weather"))
    return writeCall("get_weather", { city: "Lisbon", unit: "celsius" });
  if (content.includes("JSON"))
    return '{"departs_from": "the pier", "dogs_allowed": true, "if_cancelled": "wait"}';
  const thought = prompt.endsWith("</think>") ? "" : writeThought("Count the turns.");
  return `${thought}This is turn ${prompt.split("<|im_start|>user").length - 1}.`;
}
const model = await scriptedBackend(script);
const agent = await stack({ backend: [model.url] });
const browser = await launchChromium();
after(() =>
  Promise.all([browser.close(), ...[open, keyed, agent, model].map((one) => one.stop())]),
);

async function visit(t, { url }, options) {
  const page = await browser.newPage(options);
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (line) => /Content Security/.test(line.text()) && problems.push(line.text()));
  t.after(async () => {
    await page.close();
    assert.deepEqual(problems, []);
  });
  await page.goto(url);
  return page;
}

/** Sets the page up to continue the tiny model's text. */
async function visitText(t, api, options) {
  const page = await visit(t, api, options);
  await page.locator(".example").first().waitFor();
  await page.selectOption("#mode", "text");
  await page.fill("#prompt", R);
  await page.fill("#max-tokens", "64");
  return page;
}

/** Presses a button, and waits for the answer to end. */
async function ask(page, button = "Send") {
  const turns = await page.locator(".turn").count();
  await press(page, button);
  await page.locator(".turn").nth(turns).waitFor();
  await page.locator("#stop").waitFor({ state: "hidden" });
}

const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

test("a race streams the same text in both lanes, coloured by who drafted it", async (t) => {
  const page = await visitText(t, open);
  await press(page, "Race");
  await page.getByText("The same text on seed").waitFor();
  const expected = " c d e f a b".repeat(11).slice(0, 128);
  assert.deepEqual(await page.locator(".lane pre").allTextContents(), [expected, expected]);
  assert.ok((await page.locator(".speculative pre :is(.edge, .backend)").count()) > 32);
  assert.equal(await page.locator(".plain pre .target").count(), 64);
  assert.equal(await page.textContent(".plain [data-figure=perStep]"), "1.00");
  assert.match(await page.textContent(".speculative [data-figure=accepted]"), /^\d+%$/);
});

test("model output stays text", async (t) => {
  const page = await visitText(t, open);
  const text = '<img src=x onerror="document.title=1"><b>bold</b>';
  const chunk = {
    choices: [{ index: 0, text }],
    trace: { drafted: 0, tokens: [{ text, source: "target" }] },
  };
  const body = `data: ${JSON.stringify(chunk)}\n\ndata: [DONE]\n\n`;
  await page.route("**/v1/completions", (route) => route.fulfill({ body }));
  await press(page, "Send");
  assert.equal(await page.textContent(".speculative pre span"), text);
  assert.equal(await page.locator("pre img, pre b").count(), 0);
});

test("Stop ends an answer, and a refusal is shown with its cause", async (t) => {
  const page = await visitText(t, open);
  const { process } = open.backends[0];
  process.kill("SIGSTOP");
  const abandoned = page.waitForEvent("requestfailed");
  await press(page, "Send");
  await press(page, "Stop").finally(() => process.kill("SIGCONT"));
  await abandoned;
  await eventually(async () => (await open.attempt({ prompt: R })).status === 200);
  await page.fill("#prompt", " a".repeat(9000));
  assert.ok(await page.isHidden("#error"));
  await press(page, "Send");
  assert.match(await page.getByRole("alert").textContent(), /context holds 8192 tokens/);
  assert.equal(await page.locator(".turn").count(), 0);
});

test("a server with keys asks for one", async (t) => {
  const page = await visit(t, keyed);
  await page.getByLabel("API key").fill("key");
  await page.getByLabel("API key").blur();
  await page.locator(".example").first().waitFor();
  await press(page, "Send");
  await page.locator(".speculative pre", { hasText: "a b c d e f" }).waitFor();
});

test("it follows the colour scheme, and fits a phone", async (t) => {
  const backgrounds = [];
  for (const colorScheme of ["light", "dark"]) {
    const page = await visitText(t, open, { colorScheme, viewport: { width: 360, height: 740 } });
    await press(page, "Race");
    await page.getByText("The same text").waitFor();
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    backgrounds.push(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
  }
  assert.notEqual(...backgrounds);
});

test("a chat keeps its turns, and shows reasoning apart until it is switched off", async (t) => {
  const page = await visit(t, agent);
  await press(page, "Explain");
  await ask(page);
  assert.equal(await page.textContent(".reasoning pre"), "Count the turns.");
  assert.ok((await page.locator(".reasoning pre .target").count()) > 0);
  await page.selectOption("#reasoning", "none");
  await page.fill("#prompt", "<b>And again?</b>");
  await ask(page);
  assert.deepEqual(await page.locator(".answer > pre").allTextContents(), [
    "This is turn 1.",
    "This is turn 2.",
  ]);
  assert.equal(await page.locator(".reasoning").count(), 1);
  assert.equal(await page.locator(".message").last().textContent(), "<b>And again?</b>");

  await press(page, "New chat");
  await page.fill("#prompt", "Hello");
  await ask(page);
  assert.deepEqual(await page.locator(".answer > pre").allTextContents(), ["This is turn 1."]);
});

test("an answer fits the schema, and a schema that is not JSON is named", async (t) => {
  const page = await visit(t, agent);
  await press(page, "JSON schema");
  await ask(page);
  assert.equal(JSON.parse(await page.textContent(".answer > pre")).dogs_allowed, true);
  await page.fill("#schema", "{");
  await page.fill("#prompt", "More JSON");
  await press(page, "Send");
  assert.match(await page.getByRole("alert").textContent(), /The schema is not valid JSON/);
  assert.equal(await page.inputValue("#prompt"), "More JSON");
});

test("a call is raced and coloured, and its result goes back to the model", async (t) => {
  const page = await visit(t, agent);
  await press(page, "Tool call");
  await ask(page, "Race");
  await page.getByText("The same text on seed").waitFor();
  assert.equal(await page.textContent(".speculative summary"), "Call to get_weather");
  const call = await page.textContent(".speculative .arguments pre");
  assert.deepEqual(JSON.parse(call), { city: "Lisbon", unit: "celsius" });
  assert.equal(await page.locator(".arguments pre span[class='']").count(), 0);
  await page.getByLabel("Result of get_weather").fill("rain");
  await ask(page);
  assert.equal(await page.locator(".answer > pre").last().textContent(), "The tool said rain");
});

test("the live figures follow the answers, the datastore and the pool", async (t) => {
  const page = await visit(t, open);
  await page.getByRole("link", { name: "Live figures" }).click();
  await page.getByRole("cell", { name: "Ready", exact: true }).waitFor();
  const figure = (name) => page.textContent(`#live [data-figure=${name}]`);
  const answers = Number(await figure("answers"));
  await open.complete({ prompt: R, max_tokens: 200, temperature: 0, ...ON });
  await eventually(async () => Number(await figure("answers")) > answers);
  await eventually(async () => Number(await figure("added")) >= 200);
  const shares = await page.locator("#source-legend li").allTextContents();
  const perStep = shares.reduce((sum, text) => sum + Number(text.split(" ")[1]), 0);
  assert.ok(perStep > 1 && Math.abs(perStep - Number(await figure("perStep"))) < 0.03, `${shares}`);
});
