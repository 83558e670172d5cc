import { test } from "node:test";
import { checkOpenAi as check, hasOpenAiSchema } from "../support/openai-schema.ts";
import { R, stack, user } from "../support/stack.ts";

const skip = !hasOpenAiSchema && "set OUTRIDER_TEST_DATA to a folder that has openai-openapi.json";

test("responses validate against OpenAI's own schema", { skip }, async (t) => {
  const api = await stack();
  t.after(api.stop);
  const chat = { messages: user(R), max_tokens: 5, n: 2 };
  check("ListModelsResponse", await api.ok("GET", "/v1/models"));
  check("ErrorResponse", (await api.attempt({})).body);
  for (const logprobs of [null, 2])
    check("CreateCompletionResponse", await api.complete({ prompt: R, logprobs }));
  for (const request of [chat, { ...chat, logprobs: true, top_logprobs: 2 }]) {
    check("CreateChatCompletionResponse", await api.complete(request));
    for (const chunk of await api.stream({ ...request, stream_options: { include_usage: true } })) {
      check("CreateChatCompletionStreamResponse", chunk);
    }
  }
});
