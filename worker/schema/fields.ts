/** The kinds of field that requests are made of. Each serves both validation and /openapi.json. */
import { z } from "zod";
import { MAX_TOKEN, tokenList } from "../../core/protocol/generation.ts";

/** JSON can carry half a surrogate pair, which no later step can. It becomes U+FFFD. */
export const text = z.string().overwrite((value) => value.toWellFormed());

export const tokens = tokenList.meta({
  type: "array",
  items: { type: "integer", minimum: 0, maximum: MAX_TOKEN },
});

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

/** The length is checked first, so that a huge list costs nothing. */
export function list<T>(item: z.ZodType<T>, min: number, max: number): z.ZodType<T[]> {
  const checkLength = (value: unknown, context: z.RefinementCtx): unknown => {
    if (Array.isArray(value) && value.length > max) {
      context.issues.push({ code: "too_big", origin: "array", maximum: max, input: value });
    }
    return value;
  };
  return z.preprocess(checkLength, z.array(item).min(min).max(max));
}

/** A feature that would change the answer. Only the values that turn it off are accepted. */
export function unsupported(...neutral: unknown[]): z.ZodType<unknown> {
  const allowed = new Set([null, ...neutral].map((value) => JSON.stringify(value)));
  return z
    .unknown()
    .refine((value) => allowed.has(JSON.stringify(value)), { params: { unsupported: true } })
    .optional()
    .meta({ description: "Not supported.", enum: [null, ...neutral] });
}

export const ignored = z.unknown().optional().describe("Accepted, and has no effect.");
