/**
 * A grammar can keep `oneOf` only as `anyOf`, which means the same if no value can match two of
 * the options. The library proves that for simple options, but does not look through references.
 */
import type { Schema } from "./json-schema.ts";
import { isJsonObject } from "./references.ts";

const ALL_TYPES = ["null", "boolean", "number", "string", "array", "object"];
/** Bounds the values that are compared for one schema. What is left unproved is left to the library. */
const MAX_WORK = 20_000;
const MAX_DEPTH = 8;

/** Proves that two schemas have no value in common. It may fail to, but is never wrong. */
export class DisjointnessProver {
  readonly #definitions: Record<string, unknown>;
  #work = 0;

  constructor(root: Schema) {
    this.#definitions = (root.$defs ?? {}) as Record<string, unknown>;
  }

  areAllDisjoint(options: readonly unknown[]): boolean {
    return options.every((a, i) => options.slice(0, i).every((b) => this.#areDisjoint(a, b, 0)));
  }

  #areDisjoint(a: unknown, b: unknown, depth: number): boolean {
    if (++this.#work > MAX_WORK || depth > MAX_DEPTH) return false;
    if (a === false || b === false) return true;
    if (!isJsonObject(a) || !isJsonObject(b)) return false;
    for (const list of [a.type, b.type, a.enum, b.enum, a.required, b.required])
      this.#work += Array.isArray(list) ? list.length : 0;
    const types = listTypes(b);
    const shared = listTypes(a).filter((type) => types.includes(type));
    if (shared.length === 0 || haveDisjointValues(a, b)) return true;
    const areObjects = shared.every((type) => type === "object");
    const excludes = (one: Schema, other: Schema): boolean =>
      (areObjects && this.#requiresConflict(one, other, depth + 1)) ||
      this.#appliesConflict(one, other, depth + 1);
    return excludes(a, b) || excludes(b, a);
  }

  /** Whether `one` requires a key that can have no value which `other` allows. */
  #requiresConflict(one: Schema, other: Schema, depth: number): boolean {
    const required = Array.isArray(one.required) ? one.required : [];
    return required.some((key) =>
      this.#areDisjoint(findProperty(one, key), findProperty(other, key), depth),
    );
  }

  /** Whether a subschema that `one` applies to the same value rules `other` out. */
  #appliesConflict(one: Schema, other: Schema, depth: number): boolean {
    const { $ref, allOf = [], anyOf = one.oneOf } = one;
    const conflicts = (part: unknown): boolean => this.#areDisjoint(part, other, depth);
    if (typeof $ref === "string" && conflicts(this.#definitions[$ref.split("/").at(-1)!]))
      return true;
    return (allOf as unknown[]).some(conflicts) || (Array.isArray(anyOf) && anyOf.every(conflicts));
  }
}

/** Integers count as numbers, since the two overlap. */
function listTypes({ type = ALL_TYPES }: Schema): string[] {
  const names = [type].flat().map((name) => (name === "integer" ? "number" : name));
  return ALL_TYPES.filter((name) => names.includes(name));
}

function haveDisjointValues(a: Schema, b: Schema): boolean {
  const [first, second] = [a, b].map((schema) =>
    "const" in schema ? [schema.const] : schema.enum,
  );
  if (!Array.isArray(first) || !Array.isArray(second)) return false;
  const values = new Set(second);
  return first.every(
    (value) => (typeof value !== "object" || value === null) && !values.has(value),
  );
}

/** A schema that the value of `key` must match. */
function findProperty(schema: Schema, key: string): unknown {
  const { properties, patternProperties, additionalProperties = true } = schema;
  if (isJsonObject(properties) && Object.hasOwn(properties, key)) return properties[key];
  return patternProperties ? true : additionalProperties;
}
