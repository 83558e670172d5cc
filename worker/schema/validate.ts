/** Validates a request against a schema. The error describes the first problem, and names its field. */
import type { z } from "zod";
import { OutriderError } from "../../core/protocol/errors.ts";
import { parseJson, readBody } from "../util/json-body.ts";

type Issue = z.core.$ZodIssue;
const MAX_NAME_LENGTH = 100;

/** Reads a request's JSON body, and validates it. */
export async function readRequest<T>(schema: z.ZodType<T>, request: Request): Promise<T> {
  return validate(schema, parseJson(await readBody(request)));
}

export function validate<T>(schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const mended = result.error.issues.filter((one) => dropUnknownNulls(one, value));
  if (mended.length > 0) return validate(schema, value);
  const issue = innermost(result.error.issues[0]!);
  const path = issue.code === "unrecognized_keys" ? [...issue.path, issue.keys[0]!] : issue.path;
  if (path.length === 0) throw new OutriderError("invalid_request", "The body must be an object.");

  const field = formatPath(path);
  if (issue.code === "custom" && issue.params?.unsupported) {
    const detail = typeof issue.params.unsupported === "string" ? issue.params.unsupported : "";
    const message = `${field}${detail && ` ${detail}`} is not supported.`;
    throw new OutriderError("unsupported_parameter", message, field);
  }
  if (issue.code === "unrecognized_keys") {
    throw new OutriderError("unsupported_parameter", `${field} is not a known field.`, field);
  }
  const isAbsent = readPath(value, path) === undefined;
  const fault = issue.code === "invalid_key" ? issue.issues[0]!.message : issue.message;
  const message = isAbsent
    ? `${field} is required.`
    : `${field}: ${fault.replace(/^(Invalid \w+|Too \w+): /, "")}.`;
  throw new OutriderError("invalid_request", message, field);
}

/** The error for a field whose value is well formed, but breaks a rule. */
export function invalidField(field: string, rule: string): OutriderError {
  return new OutriderError("invalid_request", `${field}: ${rule}.`, field);
}

export function unsupportedField(field: string, reason: string): OutriderError {
  return new OutriderError("unsupported_parameter", `${field}: ${reason}.`, field);
}

/** Deletes the unknown fields that are null, which ask for nothing. Returns whether there were any. */
function dropUnknownNulls(issue: Issue, body: unknown): boolean {
  if (issue.code !== "unrecognized_keys") return false;
  const parent = Object(readPath(body, issue.path));
  return issue.keys.filter((key) => parent[key] === null && delete parent[key]).length > 0;
}

function readPath(value: unknown, path: PropertyKey[]): unknown {
  return path.reduce((parent, key) => Object(parent)[key], value);
}

/** For a failed union, returns the issue of the branch that matched deepest, as the one intended. */
function innermost(issue: Issue): Issue {
  if (issue.code !== "invalid_union") return issue;
  const reach = (one: Issue): number =>
    2 * one.path.length + Number(!["invalid_type", "invalid_union", "custom"].includes(one.code));
  const branches = issue.errors.map(([first]) => innermost(first!));
  const best = branches.toSorted((a, b) => reach(b) - reach(a))[0];
  return best && reach(best) > 0 ? { ...best, path: [...issue.path, ...best.path] } : issue;
}

function formatPath(path: PropertyKey[]): string {
  const parts = path.map((key) => (typeof key === "number" ? `[${key}]` : `.${String(key)}`));
  return parts
    .join("")
    .slice(1, 1 + MAX_NAME_LENGTH)
    .toWellFormed();
}
