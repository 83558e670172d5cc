/** Agent libraries, unmodified, against the scripted model. They are too slow to load for `npm test`. */
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { createOpenAI } from "@ai-sdk/openai";
import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import * as agents from "@openai/agents";
import * as ai from "ai";
import OpenAI from "openai";
import { zodFunction, zodResponseFormat, zodTextFormat } from "openai/helpers/zod";
import { z } from "zod";
import { user } from "../support/stack.ts";
import {
  greedy,
  lookUp,
  model,
  PLACE,
  REPORT,
  scriptToolLoop,
  settings,
} from "../worker/apis/setup.ts";

const place = z.object({ city: z.string() });
const report = z.object({ degrees: z.number() });
const connect = () => new OpenAI({ ...settings(), maxRetries: 0 });

describe("the openai package", () => {
  test("runs tools in chat, streamed or not", async () => {
    scriptToolLoop();
    const tools = [zodFunction({ name: "weather", parameters: place, function: lookUp })];
    for (const stream of [false, true]) {
      const runner = connect().chat.completions.runTools({
        ...greedy,
        messages: user("?"),
        tools,
        stream,
      });
      assert.equal(await runner.finalContent(), REPORT);
    }
  });

  test("parses structured output, in chat and in responses", async () => {
    model.say(`<think>Hm.</think>${REPORT}`);
    const { chat, responses } = connect();
    const response_format = zodResponseFormat(report, "report");
    const { choices } = await chat.completions.parse({
      ...greedy,
      messages: user("?"),
      response_format,
    });
    assert.deepEqual(choices[0].message.parsed, { degrees: -3 });
    const text = { format: zodTextFormat(report, "report") };
    assert.deepEqual((await responses.parse({ ...greedy, input: "?", text })).output_parsed, {
      degrees: -3,
    });
  });

  test("streams a response, continues it by id, reads it and deletes it", async () => {
    scriptToolLoop();
    const { responses } = connect();
    const request = {
      ...greedy,
      tools: [{ type: "function", name: "weather", parameters: PLACE, strict: true }],
    };
    const first = await responses.stream({ ...request, input: "?" }).finalResponse();
    const { call_id, parsed_arguments } = first.output.at(-1);
    const input = [{ type: "function_call_output", call_id, output: lookUp(parsed_arguments) }];
    const { id, output_text } = await responses.create({
      ...request,
      input,
      previous_response_id: first.id,
    });
    assert.deepEqual([output_text, (await responses.retrieve(id)).output_text], [REPORT, REPORT]);
    await responses.delete(id);
    await assert.rejects(responses.retrieve(id), OpenAI.NotFoundError);
  });
});

test("the Agents SDK runs an agent with a tool and an output type, streamed or not", async () => {
  scriptToolLoop();
  agents.setTracingDisabled(true);
  for (const Model of [agents.OpenAIResponsesModel, agents.OpenAIChatCompletionsModel]) {
    const agent = new agents.Agent({
      name: "Forecaster",
      instructions: "Report the weather.",
      model: new Model(connect(), greedy.model),
      modelSettings: { temperature: 0 },
      tools: [
        agents.tool({ name: "weather", description: "", parameters: place, execute: lookUp }),
      ],
      outputType: report,
    });
    assert.deepEqual((await agents.run(agent, "Oslo?")).finalOutput, { degrees: -3 });
    const streamed = await agents.run(agent, "Oslo?", { stream: true });
    await Array.fromAsync(streamed);
    await streamed.completed;
    assert.deepEqual(streamed.finalOutput, { degrees: -3 });
  }
});

test("Vercel's AI SDK runs a tool loop, through each of its three providers", async () => {
  scriptToolLoop();
  const openai = createOpenAI(settings());
  const compatible = createOpenAICompatible({ ...settings(), name: "outrider" });
  for (const create of [openai.chat, openai.responses, compatible.chatModel]) {
    const request = {
      model: create(greedy.model),
      prompt: "Oslo?",
      temperature: 0,
      maxRetries: 0,
      tools: { weather: ai.tool({ inputSchema: place, execute: lookUp }) },
      stopWhen: ai.stepCountIs(3),
    };
    const { text, steps } = await ai.generateText(request);
    assert.deepEqual([text, steps.length], [REPORT, 2]);
    assert.equal((await Array.fromAsync(ai.streamText(request).textStream)).join(""), REPORT);
  }
});
