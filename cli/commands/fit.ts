import { availableParallelism } from "node:os";
import { Command, Option } from "commander";
import { readPrompts } from "../../bench/prompts.ts";
import { print } from "../../bench/report.ts";
import { QUANTS } from "../../gpu-backend/model-files/quantize.ts";
import type { FitOptions } from "../../gpu-backend/modes/fit/fit.ts";
import { progressBar } from "../../local/progress.ts";
import { DEFAULT_MODEL, whole } from "../options.ts";

export function fitCommand(): Command {
  const quant = new Option("--quant <precision>", "the precision at which the model writes");
  return new Command("fit")
    .option("--model <id-or-path>", "hub id or checkpoint folder", DEFAULT_MODEL)
    .requiredOption("--out <dir>", "the folder to write, for --draft-model")
    .option("--prompts <file>", 'JSON Lines, each with a "prompt" such as users send')
    .option("--tokens <n>", "how much of the model's own text to learn from", whole(256), 32_768)
    .option("--layers <n>", "the drafter's layers", whole(1), 1)
    .option("--vocabulary <n>", "the drafter's tokens", whole(64), 8192)
    .addOption(quant.choices(QUANTS).default("f32"))
    .option("--threads <n>", "compute threads", whole(1, 1024), availableParallelism())
    .action(runFit);
}

async function runFit(flags: Omit<FitOptions, "prompts"> & { prompts?: string }): Promise<void> {
  const prompts = flags.prompts === undefined ? [] : readPrompts(flags.prompts);
  const { fit } = await import("../../gpu-backend/modes/fit/fit.ts");
  const exits = await fit(
    { ...flags, prompts: prompts.map(({ prompt }) => prompt) },
    progressBar(),
  );
  const rows = exits.map(({ exit, bare, adapted }) => ({
    after_layer: exit,
    without_adapter: bare,
    with_adapter: adapted,
  }));
  print(
    { title: "How often each exit's likeliest token is the model's, on held-out text", rows },
    false,
  );
  console.log(`Wrote ${flags.out}. Serve it with --draft-model ${flags.out}`);
}
