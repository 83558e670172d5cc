/** Checks a request, and words its first fault so that it names the field. */
import type { z } from "zod";
import { OutriderError } from "../../core/protocol/errors.ts";
import { parseJson, readBody } from "../json-body.ts";

type Issue = z.core.$ZodIssue;
const MAX_NAME_LENGTH = 100;

export async function readRequest<T>(schema: z.ZodType<T>, request: Request): Promise<T> {
  return validate(schema, parseJson(await readBody(request)));
}

export function validate<T>(schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const issue = innermost(result.error.issues[0]!);
  const path = issue.code === "unrecognized_keys" ? [...issue.path, issue.keys[0]!] : issue.path;
  if (path.length === 0) throw new OutriderError("invalid_request", "The body must be an object.");

  const field = nameOf(path);
  if (issue.code === "custom" && issue.params?.unsupported) {
    const detail = typeof issue.params.unsupported === "string" ? issue.params.unsupported : "";
    const message = `${field}${detail && ` ${detail}`} is not supported.`;
    throw new OutriderError("unsupported_parameter", message, field);
  }
  if (issue.code === "unrecognized_keys") {
    throw new OutriderError("unsupported_parameter", `${field} is not a known field.`, field);
  }
  const isAbsent = path.reduce((parent, key) => Object(parent)[key], value) === undefined;
  const fault = issue.code === "invalid_key" ? issue.issues[0]!.message : issue.message;
  const message = isAbsent
    ? `${field} is required.`
    : `${field}: ${fault.replace(/^(Invalid \w+|Too \w+): /, "")}.`;
  throw new OutriderError("invalid_request", message, field);
}

/** Of a union's branches, the one that the value got furthest into is the one that was meant. */
function innermost(issue: Issue): Issue {
  if (issue.code !== "invalid_union") return issue;
  const reach = (one: Issue): number =>
    2 * one.path.length + Number(!["invalid_type", "invalid_union", "custom"].includes(one.code));
  const branches = issue.errors.map(([first]) => innermost(first!));
  const best = branches.toSorted((a, b) => reach(b) - reach(a))[0];
  return best && reach(best) > 0 ? { ...best, path: [...issue.path, ...best.path] } : issue;
}

function nameOf(path: PropertyKey[]): string {
  const parts = path.map((key) => (typeof key === "number" ? `[${key}]` : `.${String(key)}`));
  return parts
    .join("")
    .slice(1, 1 + MAX_NAME_LENGTH)
    .toWellFormed();
}
