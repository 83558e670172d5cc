/** Building blocks for the schemas, which validate requests and generate /openapi.json and SDK types. */
import { z } from "zod";
import { MAX_TOKEN, tokenList } from "../../core/protocol/generation.ts";

/** A string. JSON can carry half a surrogate pair but UTF-8 cannot, so that becomes U+FFFD. */
export const text = z.string().overwrite((value) => value.toWellFormed());

export const tokens = tokenList.meta({
  type: "array",
  items: { type: "integer", minimum: 0, maximum: MAX_TOKEN },
});

/** Any JSON object. It is not copied, so it keeps the order of its keys, and one named `__proto__`. */
export const jsonObject = z
  .custom<Record<string, unknown>>(isObject, "expected an object")
  .meta({ type: "object" });

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** For every optional field, null means the same as leaving it out. */
export function optional<T>(schema: z.ZodType<T>): z.ZodType<T | undefined> {
  return schema.nullish().transform((value) => value ?? undefined);
}

export function withDefault<T>(schema: z.ZodType<T>, fallback: T): z.ZodType<T> {
  return schema
    .meta({ default: fallback })
    .nullish()
    .transform((value) => value ?? fallback);
}

/** A group of optional fields, which is itself optional. */
export function group<Shape extends z.ZodRawShape>(
  shape: Shape,
): z.ZodType<z.infer<z.ZodObject<Shape>>> {
  const object = z.strictObject(shape);
  return object.nullish().transform((value) => value ?? object.parse({}));
}

/** A list whose length is checked before its items, so that a huge one is refused quickly. */
export function list<T>(item: z.ZodType<T>, min: number, max: number): z.ZodType<T[]> {
  const checkLength = (value: unknown, context: z.RefinementCtx): unknown => {
    if (Array.isArray(value) && value.length > max) {
      context.issues.push({ code: "too_big", origin: "array", maximum: max, input: value });
    }
    return value;
  };
  return z.preprocess(checkLength, z.array(item).min(min).max(max));
}

/** A field for a feature that Outrider lacks. Only null and the values that turn it off are accepted. */
export function unsupported(...neutral: unknown[]): z.ZodType<unknown> {
  const allowed = new Set([null, ...neutral].map((value) => JSON.stringify(value)));
  return z
    .unknown()
    .refine((value) => allowed.has(JSON.stringify(value)), { params: { unsupported: true } })
    .optional()
    .meta({ description: "Not supported.", enum: [null, ...neutral] });
}

export const ignored = z.unknown().optional().describe("Accepted, and has no effect.");

/** One of `supported`. A value among `others` is refused as unsupported, and not as invalid. */
export function supportedEnum<const T extends string>(
  supported: T[],
  others: string[],
): z.ZodType<T> {
  const refuseOthers = (value: unknown, context: z.RefinementCtx): unknown => {
    if (others.includes(value as string)) {
      context.issues.push({ code: "custom", input: value, params: { unsupported: `"${value}"` } });
    }
    return value;
  };
  return z.preprocess(refuseOthers, z.enum(supported));
}

/** A union of objects that their `type` tells apart. A type among `others` is refused as unsupported. */
export function supportedTypes<T>(union: z.ZodType<T>, others: RegExp): z.ZodType<T> {
  const refuseOthers = (value: unknown, context: z.RefinementCtx): unknown => {
    const { type } = Object(value);
    if (typeof type === "string" && /^\w{1,64}$/.test(type) && others.test(type)) {
      const params = { unsupported: `"${type}"` };
      context.issues.push({ code: "custom", input: type, path: ["type"], params });
    }
    return value;
  };
  return z.preprocess(refuseOthers, union);
}

/** A field that also takes other spellings of some values. They stay out of the published schema. */
export function withSynonyms<T>(
  schema: z.ZodType<T>,
  ...pairs: [unknown, unknown][]
): z.ZodType<T> {
  const synonyms = new Map(pairs);
  return z.preprocess((value) => (synonyms.has(value) ? synonyms.get(value) : value), schema);
}

export const between = (min: number, max: number): z.ZodNumber => z.number().min(min).max(max);
export const flag = (fallback: boolean): z.ZodType<boolean> => withDefault(z.boolean(), fallback);

export const count = z.number().int();
export const seconds = count.describe("Seconds since 1970.");
