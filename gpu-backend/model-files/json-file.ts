import { isUtf8 } from "node:buffer";
import { existsSync, readFileSync, statSync } from "node:fs";
import type { z } from "zod";
import { errorMessage } from "../../core/protocol/errors.ts";

/** Reads and validates a JSON file. An error names the file and the field. */
export function readJson<T>(path: string, schema: z.ZodType<T>): T {
  return checkShape(path, schema, parseJson(path, readText(path)));
}

export function parseJson(place: string, text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`${place} is not valid JSON: ${errorMessage(error)}`);
  }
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
  if (!existsSync(path)) throw new Error(`${path} is missing.`);
  if (statSync(path).isDirectory()) throw new Error(`${path} is a folder, not a file.`);
  const bytes = readFileSync(path);
  if (!isUtf8(bytes)) throw new Error(`${path} is not UTF-8 text. Save it as UTF-8.`);
  return new TextDecoder().decode(bytes);
}
