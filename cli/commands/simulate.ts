import { Command, InvalidArgumentError, Option } from "commander";
import { print } from "../../bench/report.ts";
import { runStudy, type SimulateFlags, STUDIES } from "../../bench/sim/studies.ts";
import { whole } from "../options.ts";

export function simulateCommand(): Command {
  const study = new Option("--study <name>", "what to find out");
  return new Command("simulate")
    .description("run the real dispatcher and controller on recorded answers, in virtual time")
    .requiredOption("--trace <file...>", "recorded answers, as for replay")
    .addOption(study.choices(Object.keys(STUDIES)).default("speedup"))
    .option("--cost <curve>", "8b, 70b, or a file from `bench cost`", "8b")
    .option("--link-delay-ms <n>", "the round trip between edge and backend", whole(0, 2000), 10)
    .option("--streams <n>", "requests at once, without --arrivals", whole(1, 1024), 1)
    .option("--arrivals <file>", "CSV, with TIMESTAMP and perhaps ContextTokens")
    .option("--rate <per-second>", "mean rates to play the arrivals at, such as 1,2.5", rates)
    .option("--requests <n>", "requests in each run", whole(4, 100_000), 60)
    .option("--max-tokens <n>", "answers are cut to this length", whole(2), 128)
    .option("--json", "print one JSON object")
    .action(async (flags: SimulateFlags & { json?: boolean }) => {
      if (flags.rate && !flags.arrivals) throw new Error("--rate needs --arrivals.");
      print(await runStudy(flags), flags.json);
    });
}

function rates(text: string): number[] {
  const values = text.split(",").map(Number);
  if (values.every((rate) => rate >= 0.001 && rate <= 1e6)) return values;
  throw new InvalidArgumentError("Expected positive numbers between commas.");
}
