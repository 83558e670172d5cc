/**
 * A model that writes what a test tells it to, so that it can reason and call tools. Everything
 * else is real: the tokenizer, the chat template, the grammars, the scheduler and the link.
 */
import { isAllowed, listAllowed } from "../../core/grammar/grammar.ts";
import { UNLIMITED } from "../../core/scheduler/model.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { startBackend } from "../../gpu-backend/server/start-backend.ts";
import { openGrammars } from "./grammars.ts";
import { openTinyTokenizer, TURN_END } from "./tiny-tokenizer.ts";

/** ChatML with tools in Hermes's format, and reasoning that `enable_thinking` can switch off. */
export const AGENT_TEMPLATE = `{% if tools %}<|im_start|>tools
{% for tool in tools %}{{ tool.function | tojson }}
{% endfor %}<|im_end|>{% endif %}
{% for message in messages %}<|im_start|>{{ message.role }}
{% if message.reasoning_content %}<think>{{ message.reasoning_content }}</think>{% endif %}
{{ message.content }}
{%- for call in message.tool_calls %}<tool_call>
{{ call.function | tojson }}
</tool_call>{% endfor %}<|im_end|>{% endfor %}
{% if add_generation_prompt %}<|im_start|>assistant
{% if enable_thinking is false %}<think></think>{% endif %}{% endif %}`;

const MARKERS = ["<think>", "</think>", "<tool_call>", "</tool_call>"];

/** What a script writes to call a tool, and to reason. */
export const writeCall = (name, args = {}) =>
  `<tool_call>\n{"name": "${name}", "arguments": ${writeSpaced(args)}}\n</tool_call>`;
export const writeThought = (text) => `<think>\n${text}\n</think>\n\n`;

/** JSON with a space after each comma and colon, which is the only form that a grammar allows. */
export const writeSpaced = (value) =>
  JSON.stringify(value, null, 1).replace(/,\n */g, ", ").replace(/\n */g, "");

/**
 * `script(prompt, last)` returns the answer's text. `last` is the last message's `{role, content}`.
 * Where a grammar forbids the script's token, the model takes one that is allowed.
 */
export function scriptedModel(script, { chatTemplate = AGENT_TEMPLATE, stepMs = 0 } = {}) {
  const { tokenizer, table } = openTinyTokenizer({ chatTemplate, markers: MARKERS });
  const vocabulary = toVocabulary(table);
  const decode = (tokens) => Buffer.concat(tokens.map(vocabulary.bytesOf)).toString();
  const caches = new Map();
  const answers = new Map();

  function findAnswer(cache, promptLength) {
    if (answers.get(cache)?.promptLength !== promptLength) {
      const prompt = decode(caches.get(cache).slice(0, promptLength));
      const turns = [...prompt.matchAll(/<\|im_start\|>(\w+)\n(.*?)<\|im_end\|>/gs)];
      const [, role, content] = turns.at(-1) ?? [];
      const [tokens] = tokenizer.encodeTexts([script(prompt, { role, content })]);
      answers.set(cache, { promptLength, tokens });
    }
    return answers.get(cache).tokens;
  }

  function verify({ cache, tokens, tree, draw }) {
    const held = (caches.get(cache) ?? []).concat(tokens);
    caches.set(cache, held);
    const result = { path: [], sampled: [], following: [], hints: [] };
    if (!draw) return result;
    const answer = findAnswer(cache, held.length - draw.position);
    for (let node = -1; ; ) {
      const wanted = answer[draw.position + result.path.length] ?? TURN_END;
      const token = chooseAllowed(wanted, draw.masks?.[node + 1]);
      result.sampled.push({ token, logprob: 0, top: [] });
      node = tree.tokens.findIndex((one, i) => one === token && tree.parents[i] === node);
      if (node < 0 || vocabulary.endsText(token)) return result;
      result.path.push(node);
      held.push(token);
    }
  }

  const contextLength = 2 ** 17;
  return {
    info: { id: "scripted", fingerprint: "scripted", contextLength, eosToken: "<|im_end|>" },
    capabilities: [
      "tools",
      "grammar",
      "prompt_options",
      "output_options",
      "repetition_penalty",
      "tokenizer",
    ],
    kvTokens: 8 * contextLength,
    cacheLimits: UNLIMITED,
    weightBytes: 0,
    runtime: { engine: "scripted", device: "none", notices: [] },
    vocabulary,
    grammars: openGrammars(vocabulary),
    tokenizer: {
      encodePrompt: async (input, options) => tokenizer.encodePrompt(input, options),
      encodeTexts: async (texts) => tokenizer.encodeTexts(texts),
    },
    verifier: {
      async step(batch) {
        const results = batch.map(verify);
        await new Promise((resolve) =>
          stepMs ? setTimeout(resolve, stepMs) : setImmediate(resolve),
        );
        return results;
      },
      fork(source, target, length) {
        caches.set(target, caches.get(source).slice(0, length));
        answers.delete(target);
      },
      release(cache) {
        caches.delete(cache);
        answers.delete(cache);
      },
    },
  };
}

/** Prefers the tokens that close things, so that an answer which has left its script soon ends. */
function chooseAllowed(wanted, mask) {
  if (!mask) return wanted;
  const preferred = [wanted, TURN_END, ...Buffer.from('}]",1<')];
  return preferred.find((token) => isAllowed(mask, token)) ?? listAllowed(mask, Infinity).at(-1);
}

/** Serves it from this process. Pass `backend: [url]` to `stack`. `prompts` lists what it was asked. */
export async function scriptedBackend(script, options) {
  const prompts = [];
  let isServing = false;
  // A backend measures its steps as it starts, with prompts that are not the test's.
  const recording = (prompt, last) =>
    isServing && prompts.push(prompt) ? script(prompt, last) : "";
  const { url, stop } = await startBackend(scriptedModel(recording, options), {
    host: "127.0.0.1",
    port: 0,
    maxRunning: 16,
    maxWaiting: 64,
    log() {},
  });
  isServing = true;
  return { url, prompts, stop: () => stop(0) };
}
