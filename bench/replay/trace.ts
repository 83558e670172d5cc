import { z } from "zod";
import { token } from "../../core/protocol/generation.ts";
import { readJson } from "../../gpu-backend/model-files/json-file.ts";

const row = z.object({
  prompt: z.array(token),
  output: z.array(token),
  // The remaining fields are present only in traces that were recorded from a running model.
  prediction: z.array(token).default([]),
  seed: z.number().default(0),
  temperature: z.number().min(0).default(0),
  hints: z.array(z.array(z.tuple([token, z.number()]))).default([]),
});
const trace = z.object({
  warm: z.array(row),
  test: z.array(row).refine((rows) => rows.some(({ output }) => output.length), "has no output"),
});

export type TraceRow = z.infer<typeof row>;
export type Trace = z.infer<typeof trace>;

export function readTrace(path: string): Trace {
  return readJson(path, trace);
}
