/** Compiles grammars away from the step loop, which a large schema would hold up for seconds. */
import { toVocabulary, type VocabularyTable } from "../../core/text/vocabulary.ts";
import { Compiler } from "../grammar/compiler.ts";
import { buildImage } from "../grammar/image.ts";
import { collectGarbage } from "./collect-garbage.ts";
import { serve } from "./rpc.ts";

const methods = await serve((table: VocabularyTable) => {
  const image = buildImage(toVocabulary(table));
  const compiler = new Compiler(image);
  collectGarbage();
  return {
    getImage: () => image,
    compile: compiler.compile.bind(compiler),
    advance: compiler.advance.bind(compiler),
  };
});

export type GrammarThread = typeof methods;
