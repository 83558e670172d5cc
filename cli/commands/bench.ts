import { Command, Option } from "commander";
import { REPLAY_DRAFTERS, type ReplayDrafter, replay, warmUp } from "../../bench/replay/replay.ts";
import { readTrace } from "../../bench/replay/trace.ts";
import { MAX_DRAFT_NODES } from "../../core/draft.ts";
import { withSnakeCaseKeys } from "../../core/link/codec.ts";
import { whole } from "../options.ts";

interface ReplayFlags {
  trace: string;
  nodes: number;
  drafter: ReplayDrafter;
  cold?: boolean;
  json?: boolean;
}

export function benchCommand(): Command {
  const bench = new Command("bench").description("measure Outrider on this machine");
  bench
    .command("replay")
    .description("score a drafter on recorded answers, with no model")
    .requiredOption("--trace <file>", "JSON: {warm: [{prompt, output}], test: [{prompt, output}]}")
    .option("--nodes <n>", "the most nodes in a draft", whole(0, MAX_DRAFT_NODES), 16)
    .addOption(
      new Option("--drafter <name>", "Outrider's own, or a baseline")
        .choices(REPLAY_DRAFTERS)
        .default("outrider"),
    )
    .option("--cold", "leave the datastore empty")
    .option("--json", "print one JSON object")
    .action(runReplay);
  return bench;
}

function runReplay({ trace, nodes, drafter, cold, json }: ReplayFlags): void {
  const { warm, test } = readTrace(trace);
  const result = replay(warmUp(drafter, cold ? [] : warm), test, nodes);
  const { tokensPerStep, tokens, steps } = result;
  console.log(
    json
      ? JSON.stringify(withSnakeCaseKeys({ drafter, nodes, ...result }))
      : `${drafter}, ${nodes} nodes: ${tokensPerStep.toFixed(3)} tokens a step (${tokens} in ${steps})`,
  );
}
