import { z } from "zod";
import { checkShape, parseJson, readText } from "../gpu-backend/model-files/json-file.ts";

const line = z.object({ prompt: z.string(), prediction: z.string().optional() });

export type Prompt = z.infer<typeof line>;

/** Reads a JSON Lines file of prompts. */
export function readPrompts(path: string): Prompt[] {
  const prompts = parseJsonLines(path, readText(path), line);
  if (prompts.length === 0) throw new Error(`${path} has no prompts.`);
  return prompts;
}

/** An error names the line. */
export function parseJsonLines<T>(source: string, contents: string, schema: z.ZodType<T>): T[] {
  return contents.split(/\r\n?|\n/).flatMap((text, index) => {
    const place = `${source}:${index + 1}`;
    return text.trim() ? [checkShape(place, schema, parseJson(place, text))] : [];
  });
}
