import { range, seeded } from "./random.ts";

const PROMPTS = [
  "a b c d e f a b",
  "",
  "Once upon a time",
  "😀😀",
  "t u v",
  "x = [1, 2,\n",
  "é à ü",
];

/** Requests at temperatures 0, 0.7 and 1, with a mix of the options that bear on sampling. */
export function variedRequests(count, seed = 1) {
  const random = seeded(seed);
  const sometimes = (fields) => (random() < 0.3 ? fields : {});
  return range(count).map((i) => {
    const text = random.pick(PROMPTS).repeat(1 + random.below(3));
    return {
      ...(i % 4 === 3 ? { messages: [{ role: "user", content: text }] } : { prompt: text }),
      temperature: [0, 0.7, 1][i % 3],
      seed: random.below(1e6),
      max_tokens: 8 + random.below(32),
      ...sometimes({ top_p: 0.9 }),
      ...sometimes({ top_k: 5 }),
      ...sometimes({ min_p: 0.01 }),
      ...sometimes({ presence_penalty: 1, frequency_penalty: 1.5 }),
      ...sometimes({ logit_bias: { 33: 5, 259: -2 } }),
      ...sometimes({ stop: [" e f a b", "!!"] }),
      ...sometimes({ n: 2 }),
    };
  });
}
