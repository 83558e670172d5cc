import { z } from "zod";
import { checkShape, parseJson, readText } from "../gpu-backend/model-files/json-file.ts";

const line = z.object({ prompt: z.string(), prediction: z.string().optional() });

export type Prompt = z.infer<typeof line>;

/** Reads a JSON Lines file of prompts. An error names the line. */
export function readPrompts(path: string): Prompt[] {
  const lines = readText(path).split(/\r\n?|\n/);
  const prompts = lines.flatMap((text, index) => {
    const place = `${path}:${index + 1}`;
    return text.trim() ? [checkShape(place, line, parseJson(place, text))] : [];
  });
  if (prompts.length === 0) throw new Error(`${path} has no prompts.`);
  return prompts;
}
