import { runInNewContext } from "node:vm";
import type { GrammarSpec } from "../../core/grammar/grammar.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Image } from "./image.ts";
import { Parser, type ParserState } from "./parser.ts";
import { explainFailure } from "./refusals.ts";

const MAX_COMPILE_MS = 5000;
/** The longest grammar, in characters of Lark. A request's tools all go into one. */
const MAX_GRAMMAR_LENGTH = 2 ** 20;

/** Compiles grammars into states that another thread can load. It blocks the one that it runs on. */
export class Compiler {
  readonly #image: Image;
  readonly #limitMs: number;
  #parser: Parser | undefined;

  constructor(image: Image, limitMs = MAX_COMPILE_MS) {
    this.#image = image;
    this.#limitMs = limitMs;
  }

  /** `write` returns the grammar, and counts against the same time limit. */
  compile(write: () => GrammarSpec, param: string): ParserState {
    return this.#run(param, (parser) => parser.compile(checkGrammar(write())));
  }

  /** Moves a state past the tokens of an answer that is being continued. */
  advance(state: ParserState, tokens: readonly number[], param: string): ParserState {
    return this.#run(param, (parser) => {
      parser.load(state);
      parser.consume(tokens);
    });
  }

  #run(param: string, work: (parser: Parser) => void): ParserState {
    this.#parser ??= new Parser(this.#image);
    const parser = this.#parser;
    try {
      // Only a script's timeout can interrupt WASM without ending its thread.
      runInNewContext("work(parser)", { work, parser }, { timeout: this.#limitMs });
      return parser.save();
    } catch (error) {
      // The grammar was refused before it reached the parser.
      if (error instanceof OutriderError) throw error;
      this.#parser = undefined;
      if (Object(error).code !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw explainFailure(error, param);
      const message = `${param}: the grammar takes more than ${this.#limitMs} ms to compile.`;
      throw new OutriderError("invalid_request", message, param);
    }
  }
}

function checkGrammar({ lark, param }: GrammarSpec): string {
  if (lark.length > MAX_GRAMMAR_LENGTH) {
    const message = `${param}: a grammar can have ${MAX_GRAMMAR_LENGTH} characters at most, and this one has ${lark.length}.`;
    throw new OutriderError("request_too_large", message, param);
  }
  if (lark.includes("\0"))
    throw new OutriderError("invalid_request", `${param}: write a NUL as \\x00.`, param);
  return lark;
}
