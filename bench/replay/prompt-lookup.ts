/** A baseline: copy what followed the latest occurrence of the longest match, of up to 4 tokens. */
import { type Drafting, emptyDraft } from "../../core/protocol/draft.ts";

const LONGEST_MATCH = 4;

export function promptLookup(prompt: readonly number[]): Drafting {
  const text = [...prompt];
  return {
    commit: (tokens) => void text.push(...tokens),
    close() {},
    draft(maxNodes) {
      const draft = emptyDraft(text.length - prompt.length);
      const place = findPlace(text);
      draft.tokens = text.slice(place, place + maxNodes);
      draft.parents = draft.tokens.map((_, node) => node - 1);
      draft.chances = draft.tokens.map(() => 1);
      return draft;
    },
  };
}

function findPlace(text: readonly number[]): number {
  let [best, record] = [text.length, 0];
  for (let place = text.length - 1; place > 0 && record < LONGEST_MATCH; place--) {
    const length = matchLength(text, place, LONGEST_MATCH);
    if (length > record) [best, record] = [place, length];
  }
  return best;
}

/** How many of the tokens before `place` equal those at the end of the text. */
export function matchLength(text: readonly number[], place: number, limit: number): number {
  let length = 0;
  while (length < Math.min(limit, place) && text[place - 1 - length] === text.at(-1 - length))
    length++;
  return length;
}
