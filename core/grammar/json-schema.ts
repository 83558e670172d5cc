/**
 * Rewrites a JSON Schema of any draft into the keywords that the grammar library enforces, and
 * refuses by name any that it cannot. The library alone would skip the keywords that a schema's
 * declared draft lacks, and would take options of its own from the schema.
 */
import { MAX_SCHEMA_LENGTH } from "../protocol/chat.ts";
import { type ErrorCode, OutriderError } from "../protocol/errors.ts";
import { FORMATS } from "./formats.ts";
import { DisjointnessProver } from "./one-of.ts";
import { isJsonObject, type JsonObject, References } from "./references.ts";

/** A schema in draft 2020-12, with no annotations, whose references all point into its `$defs`. */
export type Schema = JsonObject;

/** How deeply a schema's JSON may nest. The library's parser stops at 128 levels. */
const MAX_SCHEMA_DEPTH = 100;
/** A part that is both nested and referred to counts twice, since it is written out twice. */
const MAX_SUBSCHEMAS = 5000;
/** Counted in the same way. Only a schema whose parts count several times can have so many. */
const MAX_KEYWORDS = 20_000;

const VALUE_KEYWORDS = new Set(
  `type enum const required minProperties maxProperties minItems maxItems minLength maxLength
  pattern minimum maximum exclusiveMinimum exclusiveMaximum multipleOf`.split(/\s+/),
);
const SCHEMA_KEYWORDS = new Set(["items", "additionalProperties"]);
const LIST_KEYWORDS = new Set(["anyOf", "oneOf", "allOf", "prefixItems"]);
const MAP_KEYWORDS = new Set(["properties", "patternProperties"]);

const FORMAT_SCHEMAS = new Set(FORMATS.values());

type IsHarmless = (value: unknown, schema: JsonObject) => boolean;

const never: IsHarmless = () => false;
const isEmpty: IsHarmless = (value) => value === true || JSON.stringify(value) === "{}";

/** The keywords that cannot be enforced, each with a test for uses of it that rule nothing out. */
const UNSUPPORTED_KEYWORDS = new Map<string, IsHarmless>([
  ["not", (value) => value === false],
  ["if", (_, schema) => !("then" in schema || "else" in schema)],
  ["contains", never],
  ["uniqueItems", (value, { maxItems }) => value === false || maxItems === 0 || maxItems === 1],
  ["unevaluatedItems", isEmpty],
  ["propertyNames", (value) => isEmpty(value, {}) || JSON.stringify(value) === '{"type":"string"}'],
  ["unevaluatedProperties", isEmpty],
  ["dependencies", isEmpty],
  ["dependentRequired", isEmpty],
  ["dependentSchemas", isEmpty],
  ["$dynamicRef", never],
  ["$recursiveRef", never],
  ["extends", never],
  ["disallow", never],
  ["divisibleBy", never],
]);

/** Throws an `OutriderError` that names the keyword at fault, and where it is. */
export function normalizeSchema(schema: unknown, param: string): Schema {
  if (exceedsDepth(schema, MAX_SCHEMA_DEPTH)) {
    const message = `${param}: a schema can be nested ${MAX_SCHEMA_DEPTH} levels deep at most.`;
    throw new OutriderError("invalid_request", message, param);
  }
  const { length } = JSON.stringify(schema) ?? "";
  if (length > MAX_SCHEMA_LENGTH) {
    const message = `${param}: a schema can have ${MAX_SCHEMA_LENGTH} characters at most, and this one has ${length}.`;
    throw new OutriderError("request_too_large", message, param);
  }
  const root = new Normalizer(schema, param).normalizeRoot();
  const prover = new DisjointnessProver(root);
  for (const part of listSubschemas(root)) {
    if (!Array.isArray(part.oneOf) || part.anyOf || !prover.areAllDisjoint(part.oneOf)) continue;
    part.anyOf = part.oneOf;
    delete part.oneOf;
  }
  return root;
}

/**
 * Forbids undeclared keys, in place, in each object that declares some and is silent on the rest. A
 * schema that combines subschemas is left as it is, since each may declare only some of the keys.
 */
export function closeObjects(root: Schema): Schema {
  const schemas = listSubschemas(root);
  if (schemas.some(combinesObjects)) return root;
  for (const schema of schemas) {
    const { properties, required = [] } = schema;
    if (!isJsonObject(properties) || !Array.isArray(required)) continue;
    const isFreeForm = schema !== root && Object.keys(properties).length === 0;
    const needsOthers =
      "minProperties" in schema || required.some((key) => !Object.hasOwn(properties, key));
    if (!isFreeForm && !needsOthers) schema.additionalProperties ??= false;
  }
  return root;
}

class Normalizer {
  readonly #root: unknown;
  readonly #param: string;
  readonly #references: References;
  /** Each subschema that is referred to, with its name in the new `$defs` and its old reference. */
  readonly #targets = new Map<unknown, { name: string; path: string }>();
  #subschemas = 0;
  #keywords = 0;

  constructor(root: unknown, param: string) {
    this.#root = root;
    this.#param = param;
    this.#references = new References(root);
  }

  normalizeRoot(): Schema {
    const root = this.#normalize(this.#root, "#");
    const $defs: JsonObject = {};
    // The map grows as its targets are read.
    for (const [target, { name, path }] of this.#targets)
      $defs[name] = this.#normalize(target, path);
    const schema = typeof root === "boolean" ? { allOf: [root] } : root;
    return this.#targets.size > 0 ? { ...schema, $defs } : schema;
  }

  #normalize(schema: unknown, path: string): Schema | boolean {
    if (++this.#subschemas > MAX_SUBSCHEMAS)
      throw this.#refuse(
        "request_too_large",
        `a schema can have ${MAX_SUBSCHEMAS} subschemas at most.`,
      );
    if (typeof schema === "boolean") return schema;
    if (!isJsonObject(schema)) throw this.#refuse("invalid_request", `${path} is not a schema.`);
    if (isEmpty(schema.not, schema)) return false;
    this.#keywords += Object.keys(schema).length;
    if (this.#keywords > MAX_KEYWORDS)
      throw this.#refuse(
        "request_too_large",
        `a schema can have ${MAX_KEYWORDS} keywords at most.`,
      );
    const normal: Schema = {};
    for (const [keyword, value] of Object.entries(upgradeDraft(schema))) {
      if (UNSUPPORTED_KEYWORDS.get(keyword)?.(value, schema) === false) {
        const problem = `the keyword "${keyword}" at ${path} is not supported.`;
        throw this.#refuse("unsupported_parameter", problem);
      }
      const converted =
        keyword === "$ref"
          ? this.#redirect(value, schema, path)
          : this.#convert(keyword, value, `${path}/${keyword}`);
      if (converted !== undefined) normal[keyword] = converted;
    }
    const format = FORMATS.get(schema.format as string);
    if (format) normal.allOf = [...((normal.allOf ?? []) as Schema[]), format];
    return normal;
  }

  /** Returns undefined for a keyword that constrains nothing, such as `description`. */
  #convert(keyword: string, value: unknown, path: string): unknown {
    if (
      keyword === "required" &&
      Array.isArray(value) &&
      value.some((key) => typeof key !== "string")
    )
      throw this.#refuse("invalid_request", `${path} must list strings.`);
    if (VALUE_KEYWORDS.has(keyword)) return value;
    if (SCHEMA_KEYWORDS.has(keyword)) return this.#normalize(value, path);
    if (LIST_KEYWORDS.has(keyword)) {
      if (!Array.isArray(value)) throw this.#refuse("invalid_request", `${path} must be an array.`);
      return value.map((schema, i) => this.#normalize(schema, `${path}/${i}`));
    }
    if (!MAP_KEYWORDS.has(keyword)) return undefined;
    if (!isJsonObject(value)) throw this.#refuse("invalid_request", `${path} must be an object.`);
    return Object.fromEntries(
      Object.entries(value).map(([key, schema]) => [
        key,
        this.#normalize(schema, `${path}/${key}`),
      ]),
    );
  }

  #redirect(reference: unknown, from: JsonObject, path: string): string {
    const target =
      typeof reference === "string" ? this.#references.resolve(reference, from) : undefined;
    if (target === undefined) {
      const problem = `the "$ref" at ${path} must point to a part of the same schema.`;
      throw this.#refuse("unsupported_parameter", problem);
    }
    if (!this.#targets.has(target))
      this.#targets.set(target, { name: `d${this.#targets.size}`, path: String(reference) });
    return `#/$defs/${this.#targets.get(target)!.name}`;
  }

  #refuse(code: ErrorCode, problem: string): OutriderError {
    return new OutriderError(code, `${this.#param}: ${problem}`, this.#param);
  }
}

/** Rewrites the tuples of earlier drafts, and OpenAPI's `nullable`, as draft 2020-12 has them. */
function upgradeDraft(schema: JsonObject): JsonObject {
  const { items, additionalItems = true, type, nullable } = schema;
  const tuple = Array.isArray(items) && { prefixItems: items, items: additionalItems };
  const orNull = nullable === true && type !== undefined && { type: [type, "null"].flat() };
  return { ...schema, ...tuple, ...orNull };
}

function exceedsDepth(value: unknown, levels: number): boolean {
  if (typeof value !== "object" || value === null) return false;
  return levels === 0 || Object.values(value).some((child) => exceedsDepth(child, levels - 1));
}

/** A schema and every schema within it. */
function listSubschemas(root: Schema): Schema[] {
  const schemas = [root];
  // The list grows as it is read.
  for (const schema of schemas) {
    for (const [keyword, value] of Object.entries(schema)) {
      const holdsMany =
        LIST_KEYWORDS.has(keyword) || MAP_KEYWORDS.has(keyword) || keyword === "$defs";
      if (holdsMany) schemas.push(...Object.values(value as JsonObject).filter(isJsonObject));
      else if (SCHEMA_KEYWORDS.has(keyword) && isJsonObject(value)) schemas.push(value);
    }
  }
  return schemas;
}

/** Whether more than one subschema may describe the same object. A format describes none. */
function combinesObjects(schema: Schema): boolean {
  const { allOf = [], oneOf, anyOf, $ref } = schema;
  const parts = (allOf as Schema[]).filter((part) => !FORMAT_SCHEMAS.has(part));
  const declaresKeys = "properties" in schema || "required" in schema;
  const applied = parts.length + [anyOf, $ref].filter(Boolean).length + Number(declaresKeys);
  return oneOf !== undefined || applied > 1;
}
