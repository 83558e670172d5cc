/** Drives an engine through random batches, trees, chunks and forks. */
import { range } from "./random.ts";

const CACHES = 4;

/** Any tree, a chain, or a chain with a tree at its end, as a prompt's last chunk has. */
function randomPart(random, cache, vocabulary, maxRows) {
  const tokens = range(1 + random.below(maxRows)).map(() => random.below(vocabulary));
  const trunk = [1, tokens.length, 1 + random.below(tokens.length)][random.below(3)];
  const parents = tokens.map((_, row) => (row < trunk ? row - 1 : random.below(row)));
  return { cache, tokens, parents, firstLogitRow: random.below(2) * random.below(tokens.length) };
}

const pathTo = (part, row) => (row < 0 ? [] : [...pathTo(part, part.parents[row]), row]);

/** Yields every row's logits, with the whole sequence of tokens that they follow. */
export async function* randomSchedule(engine, random, { steps, maxRows }) {
  const { vocabSize, contextLength } = engine.limits;
  const known = range(CACHES).map(() => []);
  for (const _ of range(steps)) {
    if (random.below(3) === 0) {
      const [source, target] = [random.below(CACHES), random.below(CACHES)];
      known[target] = known[source].slice(0, random.below(known[source].length + 1));
      engine.fork(source, target, known[target].length);
    }
    const parts = range(CACHES)
      .filter((cache) => known[cache].length < contextLength && random.below(3) > 0)
      .map((cache) =>
        randomPart(
          random,
          cache,
          vocabSize,
          Math.min(maxRows, contextLength - known[cache].length),
        ),
      );
    const lazy = random.below(2) ? await engine.forwardLazily(parts) : undefined;
    const eager = lazy ? undefined : await engine.forward(parts);
    for (const [i, part] of parts.entries()) {
      const tokensOn = (rows) => known[part.cache].concat(rows.map((row) => part.tokens[row]));
      for (let row = part.firstLogitRow; row < part.tokens.length; row++) {
        const at = (row - part.firstLogitRow) * vocabSize;
        yield [
          tokensOn(pathTo(part, row)),
          lazy?.[i](row) ?? eager[i].subarray(at, at + vocabSize),
        ];
      }
      const kept = pathTo(part, random.below(part.tokens.length + 1) - 1);
      engine.keep(part.cache, kept);
      known[part.cache] = tokensOn(kept);
    }
  }
  for (const cache of range(CACHES)) engine.release(cache);
}
