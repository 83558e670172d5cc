import { isAllowed } from "../../core/grammar/grammar.ts";
import { Compiler } from "../../gpu-backend/grammar/compiler.ts";
import { buildImage } from "../../gpu-backend/grammar/image.ts";
import { MatcherPool } from "../../gpu-backend/grammar/matcher-pool.ts";

/** The real grammar library, on this thread. It also serves as a `GrammarCompiler`. */
export function openGrammars(vocabulary) {
  const image = buildImage(vocabulary);
  const compiler = new Compiler(image);
  const pool = new MatcherPool(image);
  let latest;
  const compileOnce = (spec) => {
    if (latest?.lark !== spec.lark) latest = { lark: spec.lark, state: compiler.compile(spec) };
    return latest.state;
  };
  const open = (spec) => pool.open(compileOnce(spec), spec.param);
  return {
    image,
    open,
    async compile(spec, _tenant, committed) {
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
