/** The `outrider` command. Miniflare and the live benchmarks load only when they are needed. */
import { readFileSync } from "node:fs";
import { Command } from "commander";
import { errorMessage } from "../core/protocol/errors.ts";
import { packagePath } from "../gpu-backend/built.ts";
import { backendCommand } from "./commands/backend.ts";
import { benchCommand } from "./commands/bench.ts";
import { datastoreCommand } from "./commands/datastore.ts";
import { devCommand } from "./commands/dev.ts";
import { fitCommand } from "./commands/fit.ts";
import { installCommand } from "./commands/install.ts";
import { keysCommand } from "./commands/keys.ts";

const { version, description } = JSON.parse(readFileSync(packagePath("package.json"), "utf8"));

try {
  await new Command("outrider")
    .description(description)
    .version(version)
    .enablePositionalOptions()
    .addCommand(devCommand())
    .addCommand(backendCommand())
    .addCommand(datastoreCommand())
    .addCommand(keysCommand())
    .addCommand(fitCommand())
    .addCommand(installCommand())
    .addCommand(benchCommand())
    .parseAsync();
} catch (error) {
  console.error(`outrider: ${errorMessage(error)}`);
  process.exit(1);
}
