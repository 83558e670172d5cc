import assert from "node:assert/strict";
import { after, test } from "node:test";
import { launchChromium } from "../support/chromium.ts";
import { eventually, R, stack } from "../support/stack.ts";

const [open, keyed] = [await stack(), await stack({ variables: { OUTRIDER_API_KEYS: "ann:key" } })];
const browser = await launchChromium();
after(() => Promise.all([browser.close(), open.stop(), keyed.stop()]));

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
  await page.fill("#prompt", R);
  return page;
}

const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

test("a race streams the same text in both lanes, coloured by who drafted it", async (t) => {
  const page = await visit(t, open);
  await press(page, "Race");
  await page.getByText("The same text on seed").waitFor();
  const expected = " c d e f a b".repeat(11).slice(0, 128);
  assert.deepEqual(await page.locator(".lane pre").allTextContents(), [expected, expected]);
  assert.ok((await page.locator("#speculative pre :is(.edge, .backend)").count()) > 32);
  assert.equal(await page.locator("#plain pre .target").count(), 64);
  assert.equal(await page.textContent("#plain [data-figure=perStep]"), "1.00");
  assert.match(await page.textContent("#speculative [data-figure=accepted]"), /^\d+%$/);
});

test("model output stays text", async (t) => {
  const page = await visit(t, open);
  const text = '<img src=x onerror="document.title=1"><b>bold</b>';
  const chunk = { trace: { drafted: 0, tokens: [{ text, source: "target" }] } };
  const body = `data: ${JSON.stringify(chunk)}\n\ndata: [DONE]\n\n`;
  await page.route("**/v1/completions", (route) => route.fulfill({ body }));
  await press(page, "Run");
  assert.equal(await page.textContent("#speculative pre span"), text);
  assert.equal(await page.locator("pre img, pre b").count(), 0);
});

test("Stop ends an answer, and a refusal is shown with its cause", async (t) => {
  const page = await visit(t, open);
  const { process } = open.backends[0];
  process.kill("SIGSTOP");
  const abandoned = page.waitForEvent("requestfailed");
  await press(page, "Run");
  await press(page, "Stop").finally(() => process.kill("SIGCONT"));
  await abandoned;
  await eventually(async () => (await open.attempt({ prompt: R })).status === 200);
  await page.fill("#max-tokens", "9000");
  assert.ok(await page.isHidden("#error"));
  await press(page, "Run");
  assert.match(await page.getByRole("alert").textContent(), /context holds 8192 tokens/);
});

test("a server with keys asks for one", async (t) => {
  const page = await visit(t, keyed);
  await page.getByLabel("API key").fill("key");
  await page.selectOption("#route", "chat");
  await press(page, "Run");
  await page.locator("#speculative pre", { hasText: "a b c d e f" }).waitFor();
});

test("it follows the colour scheme, and fits a phone", async (t) => {
  const backgrounds = [];
  for (const colorScheme of ["light", "dark"]) {
    const page = await visit(t, open, { colorScheme, viewport: { width: 360, height: 740 } });
    await press(page, "Race");
    await page.getByText("The same text").waitFor();
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    backgrounds.push(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
  }
  assert.notEqual(...backgrounds);
});
