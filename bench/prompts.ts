/** Reads the benchmarks' text inputs. An error names the file, and the line if there is one. */
import { z } from "zod";
import { checkShape, parseJson, readText } from "../gpu-backend/model-files/json-file.ts";

const line = z.object({ prompt: z.string(), prediction: z.string().optional() });

export type Prompt = z.infer<typeof line>;

export function readPrompts(path: string): Prompt[] {
  return readJsonLines(path, line, "prompts");
}

/** Normalises line ends, so that the message's tokens do not depend on how the file was saved. */
export function readSystemMessage(path: string): string {
  const message = readText(path).replace(/\r\n?/g, "\n").trim();
  if (!message) throw new Error(`${path} has no text for a system message.`);
  return message;
}

/** `noun` names the rows, for the error if there are none. */
export function readJsonLines<T>(path: string, schema: z.ZodType<T>, noun: string): T[] {
  const rows = parseJsonLines(path, readText(path), schema);
  if (rows.length === 0) throw new Error(`${path} has no ${noun}.`);
  return rows;
}

export function parseJsonLines<T>(source: string, contents: string, schema: z.ZodType<T>): T[] {
  if (/^\s*(\[|\{[ \t]*[\r\n])/.test(contents))
    throw new Error(
      `${source} is not JSON Lines, which has one object on each line. ` +
        "`jq -c '.[]'` converts an array, and `jq -c .` converts indented objects.",
    );
  return contents.split(/\r\n?|\n/).flatMap((text, index) => {
    const place = `${source}:${index + 1}`;
    return text.trim() ? [checkShape(place, schema, parseJson(place, text))] : [];
  });
}
