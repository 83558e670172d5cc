/** Writes and compiles grammars, for which a large schema would hold up the step loop for seconds. */
import type { GrammarRequest } from "../../core/grammar/grammar.ts";
import { writeGrammar } from "../../core/text/tools/answer-grammar.ts";
import { toVocabulary, type VocabularyTable } from "../../core/text/vocabulary.ts";
import { collectGarbage } from "../threads/collect-garbage.ts";
import { serve } from "../threads/rpc.ts";
import { Compiler } from "./compiler.ts";
import { buildImage } from "./image.ts";

const methods = await serve((table: VocabularyTable) => {
  const vocabulary = toVocabulary(table);
  const image = buildImage(vocabulary);
  const compiler = new Compiler(image);
  collectGarbage();
  return {
    getImage: () => image,
    compile: (request: GrammarRequest) =>
      compiler.compile(() => writeGrammar(request, vocabulary), request.param),
    advance: compiler.advance.bind(compiler),
  };
});

export type GrammarThread = typeof methods;
