/** The `outrider` command. Only the subcommand that was asked for is loaded. */
import { readFileSync } from "node:fs";
import { Command } from "commander";
import { errorMessage } from "../core/protocol/errors.ts";
import { packagePath } from "../gpu-backend/built.ts";

const COMMANDS: [name: string, description: string, load: () => Promise<Command>][] = [
  [
    "serve",
    "serve a chat model on this machine",
    async () => (await import("./commands/serve.ts")).serveCommand(),
  ],
  [
    "check",
    "report what a model gets on this machine, and how fast it runs",
    async () => (await import("./commands/check.ts")).checkCommand(),
  ],
  [
    "dev",
    "run the same stack as serve, with GPT-2 and a JSON log",
    async () => (await import("./commands/dev.ts")).devCommand(),
  ],
  [
    "backend",
    "run one backend, which verifies drafts with the model",
    async () => (await import("./commands/backend.ts")).backendCommand(),
  ],
  [
    "datastore",
    "seed, inspect or erase a datastore",
    async () => (await import("./commands/datastore.ts")).datastoreCommand(),
  ],
  [
    "keys",
    "manage API keys, with OUTRIDER_ADMIN_KEY",
    async () => (await import("./commands/keys.ts")).keysCommand(),
  ],
  [
    "fit",
    "make a small drafter, and adapters for the staged modes, from a model alone",
    async () => (await import("./commands/fit.ts")).fitCommand(),
  ],
  [
    "install",
    "install engines now, as for an image, and not when they are first needed",
    async () => (await import("./commands/install.ts")).installCommand(),
  ],
  [
    "bench",
    "measure Outrider on this machine",
    async () => (await import("./commands/bench.ts")).benchCommand(),
  ],
];

const { version, description } = JSON.parse(readFileSync(packagePath("package.json"), "utf8"));
const asked = process.argv.slice(2).find((word) => word !== "help" && !word.startsWith("-"));

try {
  const program = new Command("outrider")
    .description(description)
    .version(version)
    .enablePositionalOptions();
  // The others appear only in the help, which needs their names and descriptions.
  for (const [name, description, load] of COMMANDS)
    program.addCommand(
      (name === asked ? await load() : new Command(name)).description(description),
    );
  await program.parseAsync();
} catch (error) {
  console.error(`outrider: ${errorMessage(error)}`);
  process.exit(1);
}
