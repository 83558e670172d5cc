import { existsSync, readFileSync } from "node:fs";
import type { z } from "zod";
import { messageOf } from "../../core/errors.ts";

/** Reads one of a checkpoint's JSON files. Errors name the file and the field. */
export function readJson<T>(path: string, schema: z.ZodType<T>): T {
  if (!existsSync(path)) throw new Error(`${path} is missing.`);
  let value: unknown;
  try {
    value = JSON.parse(readText(path));
  } catch (error) {
    throw new Error(`${path} is not valid JSON in UTF-8: ${messageOf(error)}`);
  }
  return checkShape(path, schema, value);
}

export function readOptionalJson<T>(path: string, schema: z.ZodType<T>): T | undefined {
  return existsSync(path) ? readJson(path, schema) : undefined;
}

export function checkShape<T>(path: string, schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const { path: field, message } = result.error.issues[0]!;
  throw new Error(`${path}: ${field.join(".") || "top level"}: ${message}`);
}

/** Unlike `readFileSync(path, "utf8")`, this drops the byte-order mark that editors leave. */
export function readText(path: string): string {
  return new TextDecoder("utf-8", { fatal: true }).decode(readFileSync(path));
}
