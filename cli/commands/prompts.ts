import { Command } from "commander";
import { fetchPromptSet, GITHUB, PROMPT_SETS } from "../../bench/public-prompts.ts";

export function promptsCommand(): Command {
  return new Command("prompts")
    .description("fetch the public prompts that the benchmarks use, and check them")
    .option("--out <dir>", "where to write them", "prompts")
    .option("--from <dir-or-url>", "a local copy, or a mirror", GITHUB)
    .action(async ({ from, out }: { from: string; out: string }) => {
      for (const set of PROMPT_SETS)
        console.log(`${await fetchPromptSet(set, from, out)}: ${set.count} of ${set.credit}`);
    });
}
