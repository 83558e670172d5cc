import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { fetchPromptSet, PROMPT_SETS } from "../../bench/public-prompts.ts";
import { sha256 } from "../../gpu-backend/model-files/cache.ts";
import { OUTRIDER, run } from "../support/command.ts";
import { isolateEnvironment, listen } from "../support/hub.ts";
import { scratch } from "../support/scratch.ts";

/** One made-up line in each source's format, and the prompt that it must give. */
const SAMPLES = {
  "chat.jsonl": [{ question_id: 1, turns: ["Café?", "Why?"] }, { prompt: "Café?" }],
  "math.jsonl": [{ question: "2 + 2?", answer: "#### 4" }, { prompt: "2 + 2?" }],
  "edit.jsonl": [
    { prompt: "unused", declaration: "def f():\n", buggy_solution: "    pass\n" },
    {
      prompt: "Fix the bug in this function.\n\ndef f():\n    pass\n",
      prediction: "def f():\n    pass\n",
    },
  ],
};

for (const real of PROMPT_SETS) {
  test(`${real.file} is built from its pinned source or a local copy, and checked`, async (t) => {
    const [row, prompt] = SAMPLES[real.file].map((value) => `${JSON.stringify(value)}\n`);
    const set = { ...real, count: 1, sha256: sha256(prompt) };
    const { repository, commit, path } = set.source;
    const server = createServer(({ url }, response) =>
      url === `/${repository}/${commit}/${path}`
        ? response.end(row + row)
        : response.writeHead(404).end(),
    );
    isolateEnvironment(t);
    const mirror = `http://${(await listen(t, server)).host}`;
    const [copy, out] = [scratch(), scratch()];
    writeFileSync(join(copy, path.split("/").at(-1)), `\uFEFF${row.replace("\n", "\r\n")}`);

    await assert.rejects(fetchPromptSet(real, mirror, out), /checksum differs/);
    await assert.rejects(fetchPromptSet(set, `${mirror}/gone`, out), /answered 404.*--from/);
    await assert.rejects(fetchPromptSet(set, scratch(), out), /has neither/);
    assert.ok(!existsSync(join(out, set.file)));
    for (const [from, to] of [
      [mirror, out],
      [copy, scratch()],
      [out, scratch()],
      ["gone", out],
    ])
      assert.equal(readFileSync(await fetchPromptSet(set, from, to), "utf8"), prompt);
    await assert.rejects(fetchPromptSet(real, mirror, out), /exists, and holds other prompts/);
  });
}

const data = process.env.OUTRIDER_TEST_DATA;
test("the checksums are those of the prompts that the figures were measured on", {
  skip: !data,
}, async () => {
  const flags = ["--from", join(data, "prompts"), "--out", scratch()];
  const { code, stdout } = await run([...OUTRIDER, "bench", "prompts", ...flags]);
  assert.deepEqual([code, stdout.match(/(?<=jsonl: )\d+/g)], [0, ["80", "400", "164"]]);
});
