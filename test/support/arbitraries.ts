/** Generators of nearly right input, which reaches deeper into a parser than noise does. */
import * as fc from "fast-check";

export const cutAt = (bytes) =>
  fc
    .array(fc.nat(bytes.length), { maxLength: 40 })
    .map((cuts) =>
      [...cuts.sort((a, b) => a - b), bytes.length].map((end, i, ends) =>
        bytes.slice(ends[i - 1] ?? 0, end),
      ),
    );

export const damaged = (bytes) =>
  fc
    .tuple(
      fc.array(fc.tuple(fc.nat(bytes.length - 1), fc.nat(255)), { maxLength: 4 }),
      fc.nat(3 * bytes.length),
    )
    .map(([changes, length]) => {
      const copy = Uint8Array.from(bytes);
      for (const [at, byte] of changes) copy[at] = byte;
      return copy.subarray(0, length);
    });

const listPaths = (value) =>
  Object.entries(typeof value === "object" ? (value ?? {}) : {}).flatMap(([key, item]) =>
    [[], ...listPaths(item)].map((path) => [key, ...path]),
  );

export const withOneValueChanged = (object) =>
  fc
    .tuple(fc.constantFrom(...listPaths(object)), fc.jsonValue({ maxDepth: 2 }))
    .map(([path, value]) => {
      const copy = structuredClone(object);
      path.slice(0, -1).reduce((parent, key) => parent[key], copy)[path.at(-1)] = value;
      return copy;
    });
