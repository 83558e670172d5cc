/** A backend of the last release, in the pool of this release's edge. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { startRelease } from "../support/release.ts";
import { EDGE, eventually, R, readReplyText, stack, tinyModel, user } from "../support/stack.ts";

test("an old backend answers, takes the edge's drafts, and is sent nothing that it would ignore", async (t) => {
  const old = await startRelease(t, ["backend", "--model", tinyModel, "--threads", "1"]);
  const api = await stack({ backend: [old.url] });
  t.after(api.stop);
  const greedy = { temperature: 0, max_tokens: 6 };
  assert.equal(readReplyText(await api.complete({ prompt: R, ...greedy })), " c d e f a b");
  const chat = { messages: user("Hi"), ...greedy };
  assert.equal(readReplyText(await api.stream(chat)), readReplyText(await api.complete(chat)));

  await api.ok("POST", "/v1/datastore/documents", { documents: [" u v w x y z"] });
  const probe = {
    prompt: " u",
    temperature: 0,
    speculation: { ...EDGE.speculation, learn: false },
  };
  await eventually(async () => (await api.complete(probe)).speculation.accepted_by.edge >= 4);
  assert.equal((await api.ok("DELETE", "/v1/datastore")).tokens, 0);

  const tools = [{ type: "function", function: { name: "now" } }];
  const { status, body } = await api.attempt({ ...chat, tools });
  assert.deepEqual([status, body.error.param], [400, "tools"]);
  assert.deepEqual(
    api.logs.filter((line) => line.includes("link_down")),
    [],
  );
});
