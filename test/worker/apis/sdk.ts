import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { Outrider } from "../../../sdk/index.ts";
import { user } from "../../support/stack.ts";
import { call, greedy, lookUp, model, PLACE, REPORT, scriptToolLoop, settings } from "./setup.ts";

describe("Outrider's SDK", () => {
  const request = { ...greedy, messages: user("Oslo?") };
  const tools = [{ name: "weather", parameters: PLACE, run: lookUp }];

  test("runs tools, and in a session sends only their results", async () => {
    scriptToolLoop();
    const client = new Outrider(settings());
    const session = await client.sessions.create();
    for (const { chat } of [client, session]) {
      const { messages } = await chat.runTools({ ...request, tools, tool_choice: "required" });
      assert.deepEqual(
        messages.map(({ content }) => content),
        ["Oslo?", null, "RESULT for Oslo", REPORT],
      );
    }
    assert.equal((await session.get()).messages.length, 4);
  });

  test("gives up on a model that never stops calling", async () => {
    model.say(call("weather", '{"city": "Oslo"}'));
    const run = new Outrider(settings()).chat.runTools({ ...request, tools }, { maxTurns: 2 });
    await assert.rejects(run, /after 2 turns/);
  });

  test("parses structured output, and throws if it is cut off", async () => {
    model.say(REPORT);
    const { chat } = new Outrider(settings());
    const params = {
      ...request,
      schema: { type: "object", properties: { degrees: { type: "number" } } },
    };
    assert.deepEqual((await chat.parse(params)).value, { degrees: -3 });
    await assert.rejects(chat.parse({ ...params, max_tokens: 3 }), /cut off/);
  });
});
