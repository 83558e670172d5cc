import { Command } from "commander";
import { describeClients } from "../client-setup.ts";
import { readModelFlags, withModelArgument } from "../model-argument.ts";
import { formatLogLine } from "../readable-log.ts";
import { runStack, withStackFlags } from "../stack-command.ts";

export function serveCommand(): Command {
  const command = withStackFlags(withModelArgument(new Command("serve")));
  return command.action(() =>
    runStack(readModelFlags(command), {
      onLog(line) {
        const readable = formatLogLine(line);
        if (readable !== undefined) console.log(readable);
      },
      describe: describeClients,
    }),
  );
}
