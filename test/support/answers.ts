/** Runs text through a model's tokenizer and the output processor, as if the model had written it. */
import { collectMessage } from "../../core/protocol/assistant-message.ts";
import { listDeltas } from "../../core/protocol/chat.ts";
import { OutputProcessor, unscored } from "../../core/text/output-processor.ts";
import { findParseRules } from "../../core/text/tools/answer-rules.ts";
import { listLiterals, REASONING_FORMATS, TOOL_FORMATS } from "../../core/text/tools/formats.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { openTinyTokenizer, TURN_END } from "./tiny-tokenizer.ts";

const TOKEN =
  /<\|[^<>|]+\|>|<｜[^<>｜]+｜>|｜DSML｜|<\|[a-z_]+>|<[a-z_]+\|>|<\/?(?:tool_call|think|arg_key|arg_value)>|\[\/?[A-Z_]+\]/g;
/** The markers that real vocabularies have as single tokens. */
export const MARKERS = [
  ...new Set(listLiterals([TOOL_FORMATS, REASONING_FORMATS]).join().match(TOKEN)),
];

/**
 * `kind` says what the markers are: "special" tokens, other "added" tokens, or plain "text". The
 * template is a real one, or else the formats are named.
 */
export function openModel({ chatTemplate, formats, kind = "added" }) {
  const markers = { special: { specials: MARKERS }, added: { markers: MARKERS }, text: {} }[kind];
  const { tokenizer, table } = openTinyTokenizer({ chatTemplate, ...markers });
  const vocabulary = toVocabulary({ ...table, formats: formats ?? table.formats });
  const encode = (text) => tokenizer.encodePrompt({ text }, { addSpecialTokens: false });
  const findRules = ({ prompt = "", ...options }) =>
    findParseRules({ separateReasoning: true, ...options }, encode(prompt), vocabulary);

  /** Commits `tokens` in runs of the given sizes. A new processor takes over at `resumeAt`. */
  function parseTokens(tokens, options = {}, { sizes = [1], resumeAt = -1 } = {}) {
    const rules = { maxTokens: Infinity, stop: [], ignoreEos: false, ...options };
    const open = () => new OutputProcessor(vocabulary, rules, findRules(options));
    let processor = open();
    const deltas = [];
    for (let [at, run] = [0, 0]; at < tokens.length && !processor.finishReason; run++) {
      if (run === resumeAt) {
        processor = open();
        processor.replay(tokens.slice(0, at));
      }
      const step = tokens.slice(at, at + sizes[run % sizes.length]);
      deltas.push(...listDeltas(processor.commit(step.map(unscored))));
      at += step.length;
    }
    const { content, reasoning = "", toolCalls = [] } = collectMessage("", deltas);
    const calls = toolCalls.map((call) => [call.name, call.arguments]);
    return { reasoning, content, calls, reason: processor.ending?.reason };
  }

  const parse = (text, options, steps) => parseTokens([...encode(text), TURN_END], options, steps);
  return { tokenizer, vocabulary, encode, findRules, parse, parseTokens };
}
