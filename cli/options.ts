/** Flags that several commands share, and the parsers of their values. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { TOOL_FORMAT_NAMES } from "../core/text/tools/formats.ts";
import { DEFAULT_MAX_RUNNING, MIN_CONTEXT } from "../gpu-backend/engines/engine.ts";
import {
  DEVICES,
  DRAFT_HEADS,
  KV_TYPES,
  MAX_ROLLBACK_DEPTH,
  SPLIT_MODES,
} from "../gpu-backend/engines/llama-cpp/flags.ts";
import { ENGINE_NAMES } from "../gpu-backend/loader/engine-registry.ts";
import { QUANTS } from "../gpu-backend/model-files/quantize.ts";
import { STAGED_MODES } from "../gpu-backend/modes/staged/modes.ts";

export const DEFAULT_MODEL = "openai-community/gpt2";

export function whole(min: number, max = 2 ** 31): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    const range = max < 2 ** 31 ? `from ${min} to ${max}` : `of at least ${min}`;
    throw new InvalidArgumentError(`Expected a whole number ${range}.`);
  };
}

export function withEngineFlags(
  command: Command,
  defaults = { model: DEFAULT_MODEL, quant: "f32" },
): Command {
  const choice = (flags: string, meaning: string, values: readonly string[]): Option =>
    new Option(flags, meaning).choices(values);
  return command
    .option(
      "--model <id-or-path>",
      "hub id, checkpoint folder, GGUF file, or owner/repo:quant",
      defaults.model,
    )
    .option("--revision <name>", "a branch, tag or commit on the hub (default: main)")
    .addOption(
      choice("--engine <name>", "what runs the model", ["auto", ...ENGINE_NAMES, "vllm"]).default(
        "auto",
      ),
    )
    .option("--vllm-url <url>", "vLLM: its server (default: http://127.0.0.1:8000)", httpUrl)
    .option(
      "--vllm-socket <path>",
      "vLLM: where its plugin asks for drafts (default: ~/.outrider-vllm/drafts.sock)",
    )
    .option("--chat-template <file>", "a Jinja template, in place of the model's own")
    .addOption(
      choice(
        "--tool-format <name>",
        "how the model writes tool calls (default: by its template)",
        TOOL_FORMAT_NAMES,
      ),
    )
    .option("--draft-model <id-or-path>", "a checkpoint, or a folder from `outrider fit`")
    .addOption(
      choice("--staged <mode>", "cut the model into stages, by the fitted folder", STAGED_MODES),
    )
    .addOption(
      choice("--quant <precision>", "a checkpoint's weight precision", QUANTS).default(
        defaults.quant,
      ),
    )
    .option("--threads <n>", "compute threads per backend (default: by cores)", whole(1, 1024))
    .option(
      "--kv-cache-mb <n>",
      "the KV cache's size (default: 1024, or half a GPU's spare memory)",
      whole(1),
    )
    .option("--context-size <n>", "the most tokens in one sequence", whole(MIN_CONTEXT))
    .option("--max-running <n>", "sequences that share a step", whole(1, 1024), DEFAULT_MAX_RUNNING)
    .option("--max-waiting <n>", "sequences that may queue before 429", whole(0), 128)
    .option("--prefill-chunk <n>", "prompt tokens per step (default: by step cost)", whole(1))
    .option(
      "--datastore-replica-mb <n>",
      "memory for replicas of tenants' datastores; 0 keeps them at the edge",
      whole(0, 65_536),
      512,
    )
    .addOption(choice("--device <kind>", "GGUF: where to compute (default: auto)", DEVICES))
    .option("--gpu-layers <n>", "GGUF: layers on the GPU (default: all)", whole(0, 10_000))
    .addOption(
      choice(
        "--split-mode <how>",
        "GGUF: how GPUs share the model (default: layer)",
        Object.keys(SPLIT_MODES),
      ),
    )
    .option(
      "--rollback-depth <n>",
      "GGUF: draft tokens that a hybrid model can roll back (default: by the KV cache's size)",
      whole(0, MAX_ROLLBACK_DEPTH),
    )
    .addOption(
      choice(
        "--draft-head <mode>",
        "GGUF: draft with the model's MTP head (default: auto)",
        DRAFT_HEADS,
      ),
    )
    .option("--tensor-split <shares>", "GGUF: each GPU's share, such as 3,1", shares)
    .addOption(
      choice(
        "--kv-type <precision>",
        "the KV cache's precision (default: f16, or f32 with --quant f32 on a checkpoint)",
        Object.keys(KV_TYPES),
      ),
    );
}

export function linkOption(): Option {
  return new Option("--link <transport>", "how the edge reaches backends that are started here")
    .choices(["http", "ws"])
    .default("http");
}

function shares(text: string): number[] {
  const values = text.split(",").map((share) => (share.trim() ? Number(share) : Number.NaN));
  if (values.every((share) => share >= 0 && share < 1e9) && values.some(Boolean)) return values;
  throw new InvalidArgumentError("Expected numbers between commas, such as 3,1.");
}

export function httpUrl(text: string): string {
  if (/^https?:$/.test(URL.parse(text)?.protocol ?? "")) return text;
  throw new InvalidArgumentError("Expected an http or https URL.");
}

export function apiUrlOption(): Option {
  return new Option("--url <url>", "the API's address")
    .env("OUTRIDER_URL")
    .argParser(httpUrl)
    .default("http://127.0.0.1:8787");
}
