import { Command } from "commander";
import type { Stack } from "../../local/stack.ts";
import { quoteForShell } from "../client-setup.ts";
import { withEngineFlags } from "../options.ts";
import { runStack, withStackFlags } from "../stack-command.ts";

export function devCommand(): Command {
  return withStackFlags(withEngineFlags(new Command("dev"))).action((flags) =>
    runStack(flags, { onLog: console.log, describe }),
  );
}

function describe({ url, model }: Stack, hasKeys: boolean): string {
  const body = { model, prompt: "One, two, three. One, two, three. One,", temperature: 0 };
  const curl = [
    `curl ${url}/v1/completions`,
    ...(hasKeys ? ['-H "authorization: Bearer $KEY"'] : []),
    "-H 'content-type: application/json'",
    `-d ${quoteForShell(JSON.stringify(body))}`,
  ];
  return `
Outrider is ready at ${url}
Open that for the playground, point an OpenAI client at ${url}/v1, or try:

  ${curl.join(" \\\n    ")}
`;
}
