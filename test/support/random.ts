/** Mulberry32: a small seeded generator of numbers in [0, 1). */
export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  const next = () => {
    state = (state + 0x6d2b79f5) | 0;
    let t = Math.imul(state ^ (state >>> 15), state | 1);
    t ^= t + Math.imul(t ^ (t >>> 7), t | 61);
    return ((t ^ (t >>> 14)) >>> 0) / 2 ** 32;
  };
  const below = (limit) => Math.floor(next() * limit);
  return Object.assign(next, {
    below,
    pick: (items) => items[below(items.length)],
    list: (length, limit) => Array.from({ length }, () => below(limit)),
    /** Mean 0 and variance 1, from arithmetic that is the same on every machine. */
    bell: () => 2 * (next() + next() + next() - 1.5),
  });
}

export const range = (length) => Array.from({ length }, (_, i) => i);
