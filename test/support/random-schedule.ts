/** Drives an engine as a busy scheduler might, within its limits, and checks every row that it keeps. */
import { largestGap, splitLogits } from "./engine.ts";
import { range } from "./random.ts";

/**
 * Each step mixes prompt chunks, plain steps and drafts that are partly rejected. Between steps, caches
 * are forked and released. `plain` gives the logits after each token of one sequence. Returns each
 * row's largest difference from those, and counts of what happened.
 */
export async function runRandomSchedule(engine, plain, random, { steps, longest = 200 }) {
  const { branching, caches, running, reuse, depth = 12, headDepth } = engine.limits.cacheLimits;
  const sequences = new Map();
  const seen = { gaps: [], rollbacks: 0, forks: 0, longest: 0 };
  let nextCache = 0;

  const release = (cache) => {
    const { tokens, logits } = sequences.get(cache);
    const expected = logits.size > 0 ? plain(tokens) : [];
    for (const [position, row] of logits) seen.gaps.push(largestGap(row, expected[position]));
    seen.longest = Math.max(seen.longest, tokens.length);
    sequences.delete(cache);
    engine.release(cache);
  };

  const open = () => {
    const source =
      reuse !== "none" && random() < 0.8 ? random.pick([...sequences.keys()]) : undefined;
    const all = sequences.get(source)?.tokens ?? [];
    const tokens = all.slice(
      0,
      reuse === "any" && random() < 0.5 ? random.below(all.length) : undefined,
    );
    if (tokens.length > 0) {
      engine.fork(source, nextCache, tokens.length);
      seen.forks++;
    }
    sequences.set(nextCache++, { tokens, logits: new Map() });
  };

  const createPart = (cache) => {
    const known = random() < 0.2 ? 1 + random.below(40) : 1;
    const draftRows = branching === "none" || random() < 0.25 ? 0 : 1 + random.below(depth);
    const pickParent = (row) =>
      branching === "tree" && row >= known ? known - 1 + random.below(row - known + 1) : row - 1;
    const tokens = random.list(known + draftRows, 256);
    return {
      cache,
      tokens,
      parents: range(tokens.length).map(pickParent),
      firstLogitRow: known - 1,
      draftRows,
    };
  };

  for (const _ of range(steps)) {
    for (const [cache, { tokens }] of sequences) {
      if (tokens.length > longest || random() < 0.06) release(cache);
    }
    while (sequences.size < Math.min(caches, 8) && (sequences.size === 0 || random() < 0.6)) open();
    const shuffled = [...sequences.keys()]
      .map((cache) => [random(), cache])
      .sort(([a], [b]) => a - b);
    const parts = shuffled
      .slice(0, 1 + random.below(running))
      .map(([, cache]) => createPart(cache));
    const results = (await engine.forward(parts)).map((logits) => splitLogits(engine, logits));

    for (const [i, { cache, tokens, parents, firstLogitRow, draftRows }] of parts.entries()) {
      const pathTo = (row) => (row < 0 ? [] : [...pathTo(parents[row]), row]);
      const path = pathTo(firstLogitRow + random.below(draftRows + 1));
      const sequence = sequences.get(cache);
      for (const row of path) {
        if (row >= firstLogitRow)
          sequence.logits.set(sequence.tokens.length, results[i][row - firstLogitRow]);
        sequence.tokens.push(tokens[row]);
      }
      engine.keep(cache, path);
      seen.rollbacks += Number(path.length < tokens.length);
    }
    if (headDepth)
      engine.draft(parts.map(({ cache }) => ({ cache, token: 7, depth: 2, minProb: 0 })));
  }
  for (const cache of sequences.keys()) release(cache);
  return seen;
}
