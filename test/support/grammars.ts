import { isAllowed } from "../../core/grammar/grammar.ts";
import { writeGrammar } from "../../core/text/tools/answer-grammar.ts";
import { buildVocabularyTable } from "../../core/text/vocabulary.ts";
import { Compiler } from "../../gpu-backend/grammar/compiler.ts";
import { buildImage } from "../../gpu-backend/grammar/image.ts";
import { MatcherPool } from "../../gpu-backend/grammar/matcher-pool.ts";
import { range } from "./random.ts";

/** The real grammar library, on this thread. It also serves as a `GrammarCompiler`. */
export function openGrammars(vocabulary) {
  const image = buildImage(vocabulary);
  const compiler = new Compiler(image);
  const pool = new MatcherPool(image);
  let latest;
  const compileOnce = (spec) => {
    if (latest?.lark !== spec.lark)
      latest = { lark: spec.lark, state: compiler.compile(() => spec, spec.param) };
    return latest.state;
  };
  const open = (spec) => pool.open(compileOnce(spec), spec.param);
  return {
    image,
    open,
    async compile(request, _tenant, committed) {
      const spec = writeGrammar(request, vocabulary);
      const state = compiler.advance(compileOnce(spec), committed, spec.param);
      return { open: () => pool.open(state, spec.param) };
    },
    /** Whether the masks allow each of `tokens` in turn, and then an end token. */
    accepts(spec, tokens) {
      const matcher = open(spec);
      const isAccepted = [...tokens, image.endTokens[0]].every((token, at) =>
        isAllowed(matcher.computeMask(tokens.slice(0, at)), token),
      );
      matcher.close();
      return isAccepted;
    },
  };
}

/** Tokens of several bytes, some of which cross the edge of a value or a marker. */
const WORDS = [
  ...['{"', '":', '": "', '", "', '",', '"}', "}}", ' "', "name", "city", "true", "12", "é", "😀"],
  ...["<think>", "</think>", "</", "think", ">{", ">\n", "<tool_call>", "</tool_call>", "```"],
];
const SPECIALS = ["<|end|>", "<|end_of_turn|>", "<|marker|>"];
const PIECES = [
  ...range(256).map((byte) => Buffer.of(byte)),
  ...[...WORDS, ...SPECIALS, ""].map((word) => Buffer.from(word)),
];
export const [END, END_OF_TURN, MARKER, PADDING] = range(4).map((i) => 256 + WORDS.length + i);

/** Token N is byte N. Then come `WORDS`, three special tokens, and one with no bytes. */
export const TABLE = buildVocabularyTable(PIECES, [END, END_OF_TURN, MARKER], [END, END_OF_TURN]);

/** Takes the longest token at each point. */
export function encode(text) {
  const tokens = [];
  for (let rest = Buffer.from(text); rest.length > 0; ) {
    const fits = range(END).filter((token) => rest.indexOf(PIECES[token]) === 0);
    const longest = fits.reduce((a, b) => (PIECES[b].length > PIECES[a].length ? b : a));
    tokens.push(longest);
    rest = rest.subarray(PIECES[longest].length);
  }
  return tokens;
}

export const decode = (tokens) => Buffer.concat(tokens.map((token) => PIECES[token])).toString();
