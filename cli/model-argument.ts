/** The model as an argument, with defaults chosen for users. `serve` and `check` take it so. */
import type { Command } from "commander";
import { namesGguf } from "../gpu-backend/model-files/gguf.ts";
import type { EngineFlags } from "../local/engine-flags.ts";
import { withEngineFlags } from "./options.ts";

const CHAT_MODEL = "HuggingFaceTB/SmolLM2-360M-Instruct";

export function withModelArgument(command: Command): Command {
  return withEngineFlags(command, { model: CHAT_MODEL, quant: "q8" }).argument(
    "[model]",
    "the same as --model",
  );
}

/** Returns the command's flags, with its argument as the model. */
export function readModelFlags<Flags extends EngineFlags>(command: Command): Flags {
  const flags = command.opts() as Flags;
  const isGiven = (name: string): boolean => command.getOptionValueSource(name) !== "default";
  const [model = flags.model] = command.args;
  if (isGiven("model") && model !== flags.model)
    throw new Error(`Name one model: ${model} and --model ${flags.model} were both given.`);
  // A GGUF file and a vLLM server each have a precision of their own, and f32 leaves it alone.
  const hasPrecision = namesGguf(model) || flags.engine === "vllm";
  return { ...flags, model, quant: isGiven("quant") || !hasPrecision ? flags.quant : "f32" };
}
