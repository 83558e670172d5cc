/** Compiles grammars away from the step loop, which a large schema would hold up for seconds. */
import { toVocabulary, type VocabularyTable } from "../../core/text/vocabulary.ts";
import { collectGarbage } from "../threads/collect-garbage.ts";
import { serve } from "../threads/rpc.ts";
import { Compiler } from "./compiler.ts";
import { buildImage } from "./image.ts";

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
