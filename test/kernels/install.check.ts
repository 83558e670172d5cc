import assert from "node:assert/strict";
import { test } from "node:test";
import { backendLog, freshInstall } from "../support/fresh-install.ts";
import { scratch } from "../support/scratch.ts";

test("two processes that compile at once leave one library, which then needs no compiler", async () => {
  const { root, outrider, built } = freshInstall();
  const both = await Promise.all([1, 2].map(() => outrider(["install", "native"])));
  for (const { code, stderr } of both) assert.equal(code, 0, stderr);
  assert.equal(built().length, 1);
  const { lines } = await backendLog(root, [], { PATH: scratch(), CC: "" });
  assert.equal(lines.find(({ event }) => event === "backend_ready").engine, "native");
});
