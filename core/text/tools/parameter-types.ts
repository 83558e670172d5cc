/** What a tool's schema says about its arguments, for formats that write strings without quotes. */

import { normalizeSchema } from "../../grammar/json-schema.ts";

export type Schema = Record<string, unknown>;

const ALL_TYPES = ["string", "number", "boolean", "null", "array", "object"];
/** Bounds the walk through references and unions, which may be cyclic. */
const MAX_BRANCHES = 256;
/** Bounds the keywords and values of all the alternatives, since each repeats those of its union. */
const MAX_WORK = 20_000;

export function asSchema(value: unknown): Schema {
  return typeof value === "object" && value !== null && !Array.isArray(value)
    ? (value as Schema)
    : {};
}

export function jsonType(value: unknown): string {
  if (value === null) return "null";
  return Array.isArray(value) ? "array" : typeof value;
}

/**
 * Lists the alternatives of a schema, following local references and unions. A schema for which
 * that takes too much work is its own only alternative.
 */
export function listBranches(schema: unknown, root: Schema): Schema[] {
  const [branches, pending]: [Schema[], Schema[]] = [[], [asSchema(schema)]];
  let work = 0;
  const merge = (other: unknown, kept: Schema): Schema => {
    if (work > MAX_WORK) return kept;
    const merged = { ...asSchema(other), ...kept };
    work += Object.keys(merged).length + listTypes(merged).length;
    return merged;
  };
  for (let steps = 0; pending.length > 0; steps++) {
    if (work > MAX_WORK) return [asSchema(schema)];
    if (steps === MAX_BRANCHES) return [...branches, ...pending];
    const { $ref, anyOf, allOf, ...rest } = pending.shift()!;
    const [only, second] = Array.isArray(allOf) ? allOf : [];
    if (typeof $ref === "string") {
      const others = { ...rest, ...(anyOf ? { anyOf } : {}), ...(allOf ? { allOf } : {}) };
      pending.push(merge(resolvePointer($ref, root) ?? { unresolved: $ref }, others));
    } else if (only !== undefined && second === undefined) {
      pending.push(merge(only, anyOf ? { ...rest, anyOf } : rest));
    } else if (Array.isArray(anyOf) && !allOf) {
      pending.push(...anyOf.slice(0, MAX_BRANCHES).map((one) => merge(one, rest)));
    } else {
      branches.push(allOf ? { ...rest, allOf } : rest);
    }
  }
  return branches;
}

function resolvePointer(reference: string, root: Schema): unknown {
  const [start, ...keys] = reference.split("/");
  if (start !== "#") return undefined;
  const step = (at: unknown, key: string): unknown =>
    Object(at)[key.replaceAll("~1", "/").replaceAll("~0", "~")];
  return keys.reduce(step, root);
}

function listValues({ enum: values, ...branch }: Schema): unknown[] | undefined {
  if ("const" in branch) return [branch.const];
  return Array.isArray(values) ? values : undefined;
}

function listTypes(branch: Schema): string[] {
  const { type, nullable, oneOf } = branch;
  const named = type === undefined ? undefined : [type, nullable === true ? "null" : []].flat();
  const types =
    named ??
    listValues(branch)?.map(jsonType) ??
    (Array.isArray(oneOf) ? oneOf.flatMap((one) => asSchema(one).type ?? ALL_TYPES) : ALL_TYPES);
  return types.map((one) =>
    typeof one === "string" ? one.replace("integer", "number") : "unknown",
  );
}

export interface ParameterType {
  /** The JSON types that a value may have. An integer is a "number". */
  types: Set<string>;
  /**
   * How a grammar can keep the value valid without quoting it: as any text, as text that is not
   * empty, or as one of these strings. Absent: only as JSON.
   */
  raw?: "any" | "not-empty" | string[];
}

export function describeParameter(schema: unknown, root: Schema): ParameterType {
  const branches = listBranches(schema, root);
  const types = new Set(branches.flatMap(listTypes));
  const [branch, other] = branches.filter((one) => listTypes(one).includes("string"));
  const isText = [...types].every((type) => type === "string" || type === "null");
  if (!branch || other || !isText) return { types };
  const keywords = Object.keys(branch).filter((key) => key !== "type");
  const [keyword, second] = keywords;
  if (keyword === undefined) return { types, raw: "any" };
  if (second !== undefined) return { types };
  if (keyword === "minLength" && (branch.minLength === 0 || branch.minLength === 1))
    return { types, raw: "not-empty" };
  const values = listValues(branch);
  if (!values) return { types };
  if (!values.includes(null) && branches.length === 1) types.delete("null");
  const strings = values.filter((value) => typeof value === "string");
  return strings.length > 0 ? { types, raw: strings } : { types };
}

/** The type of one of a tool's arguments. One that the schema does not declare may have any. */
export function findParameter(root: Schema, key: string): ParameterType {
  const declaring = listBranches(root, root)
    .map((branch) => asSchema(branch.properties))
    .find((properties) => Object.hasOwn(properties, key));
  return describeParameter(declaring?.[key], root);
}

/** Reads a tool's schema as its grammar does. One that no grammar can enforce still gives types. */
export function readSchema(parameters = "{}"): Schema {
  const schema = asSchema(JSON.parse(parameters));
  try {
    return normalizeSchema(schema, "tools");
  } catch {
    return schema;
  }
}
