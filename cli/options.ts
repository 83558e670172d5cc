/** Flags that several commands share, and the parsers of their values. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { toSnakeCase } from "../core/link/codec.ts";
import { QUANTS, type Quant } from "../gpu-backend/onnx/layers.ts";

export interface EngineFlags {
  model: string;
  quant: Quant;
  threads?: number;
  kvCacheMb: number;
  maxRunning: number;
  maxWaiting: number;
  prefillChunk?: number;
}

const ENGINE_FLAGS = [
  "model",
  "quant",
  "threads",
  "kvCacheMb",
  "maxRunning",
  "maxWaiting",
  "prefillChunk",
] as const satisfies (keyof EngineFlags)[];

export function whole(min: number, max = 2 ** 31): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    const range = max < 2 ** 31 ? `from ${min} to ${max}` : `of at least ${min}`;
    throw new InvalidArgumentError(`Expected a whole number ${range}.`);
  };
}

export function withEngineFlags(command: Command): Command {
  const quant = new Option("--quant <precision>", "weight precision");
  return command
    .option("--model <id-or-path>", "hub id or checkpoint folder", "openai-community/gpt2")
    .addOption(quant.choices(QUANTS).default("f32"))
    .option("--threads <n>", "compute threads per backend (default: by cores)", whole(1, 1024))
    .option("--kv-cache-mb <n>", "the most memory that the KV cache may take", whole(1), 1024)
    .option("--max-running <n>", "sequences that share a step", whole(1, 1024), 32)
    .option("--max-waiting <n>", "sequences that may queue before 429", whole(0), 128)
    .option("--prefill-chunk <n>", "prompt tokens per step (default: by step cost)", whole(1));
}

/** The same flags again, for a backend in a process of its own. */
export function engineArguments(flags: Partial<EngineFlags>): string[] {
  return ENGINE_FLAGS.filter((name) => flags[name] !== undefined).map(
    (name) => `--${toSnakeCase(name).replaceAll("_", "-")}=${flags[name]}`,
  );
}

export function httpUrl(text: string): string {
  if (/^https?:$/.test(URL.parse(text)?.protocol ?? "")) return text;
  throw new InvalidArgumentError("Expected an http or https URL.");
}
