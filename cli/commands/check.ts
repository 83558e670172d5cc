import { Command } from "commander";
import { withSnakeCaseKeys } from "../../core/protocol/codec.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { progressBar } from "../../local/progress.ts";
import { readModelFlags, withModelArgument } from "../model-argument.ts";

export function checkCommand(): Command {
  const command = withModelArgument(new Command("check")).option("--json", "print one JSON object");
  return command.action(() => runCheck(readModelFlags(command)));
}

async function runCheck(flags: EngineFlags & { json?: boolean }): Promise<void> {
  const { checkModel } = await import("../../bench/check/check.ts");
  const { describeCheck } = await import("../../bench/check/describe.ts");
  const report = await checkModel(flags, progressBar());
  console.log(flags.json ? JSON.stringify(withSnakeCaseKeys(report)) : describeCheck(report));
}
