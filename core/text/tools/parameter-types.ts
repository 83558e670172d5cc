/** What a tool's schema says about its arguments, for formats that write strings without quotes. */

import { normalizeSchema, type Schema } from "../../grammar/json-schema.ts";
import { asJsonObject, resolvePointer } from "../../grammar/references.ts";
import { MAX_SCHEMA_LENGTH } from "../../protocol/chat.ts";

const ALL_TYPES = ["string", "number", "boolean", "null", "array", "object"];
/** Bounds the walk through references and unions, which may be cyclic. */
const MAX_BRANCHES = 256;
/** Bounds the keywords and values of all the alternatives, since each repeats those of its union. */
const MAX_WORK = 20_000;

export function jsonType(value: unknown): string {
  if (value === null) return "null";
  return Array.isArray(value) ? "array" : typeof value;
}

/**
 * Lists the alternatives of a schema, following local references and unions. A schema for which
 * that takes too much work is its own only alternative.
 */
export function listBranches(schema: unknown, root: Schema): Schema[] {
  const [branches, pending]: [Schema[], Schema[]] = [[], [asJsonObject(schema)]];
  let work = 0;
  const merge = (other: unknown, kept: Schema): Schema => {
    if (work > MAX_WORK) return kept;
    const merged = { ...asJsonObject(other), ...kept };
    work += Object.keys(merged).length + listTypes(merged).length;
    return merged;
  };
  for (let steps = 0; pending.length > 0; steps++) {
    if (work > MAX_WORK) return [asJsonObject(schema)];
    if (steps === MAX_BRANCHES) return [...branches, ...pending];
    const { $ref, anyOf, allOf, ...rest } = pending.shift()!;
    const [only, second] = Array.isArray(allOf) ? allOf : [];
    if (typeof $ref === "string") {
      const others = { ...rest, ...(anyOf ? { anyOf } : {}), ...(allOf ? { allOf } : {}) };
      const target = /^#(\/|$)/.test($ref) ? resolvePointer($ref, root) : undefined;
      pending.push(merge(target ?? { unresolved: $ref }, others));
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
    (Array.isArray(oneOf)
      ? oneOf.flatMap((one) => asJsonObject(one).type ?? ALL_TYPES)
      : ALL_TYPES);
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

/**
 * Returns a function that gives the type of each of a tool's arguments. One that the schema does not
 * declare may have any. This runs in the step loop, so nothing is worked out twice.
 */
export function readParameterTypes(parameters = "{}"): (key: string) => ParameterType {
  const root = readSchema(parameters);
  const declared = listBranches(root, root).map((branch) => asJsonObject(branch.properties));
  const types = new Map<unknown, ParameterType>();
  return (key) => {
    const schema = declared.find((properties) => Object.hasOwn(properties, key))?.[key];
    if (!types.has(schema)) types.set(schema, describeParameter(schema, root));
    return types.get(schema)!;
  };
}

/** Reads a tool's schema as its grammar does. One that no grammar can enforce still gives types. */
function readSchema(parameters: string): Schema {
  const schema = asJsonObject(JSON.parse(parameters));
  if (parameters.length > MAX_SCHEMA_LENGTH) return schema;
  try {
    return normalizeSchema(schema, "tools");
  } catch {
    return schema;
  }
}
