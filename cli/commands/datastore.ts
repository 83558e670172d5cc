import { Command, InvalidArgumentError, Option } from "commander";
import { errorMessage } from "../../core/protocol/errors.ts";
import { batchTexts, splitText } from "../../core/text/text-pieces.ts";
import { sum } from "../../core/util/statistics.ts";
import { progressBar } from "../../local/progress.ts";
import { type DatastoreStats, Outrider } from "../../sdk/index.ts";
import type { ReadOptions, Reporter } from "../documents/files.ts";
import { apiUrlOption } from "../options.ts";

interface Flags extends ReadOptions {
  url: string;
  key?: string;
  model?: string;
  json?: boolean;
}

/** Even if JSON spells every character as an escape, a batch stays under the API's body limit. */
const BATCH_LENGTH = 2 ** 19;
const BATCH_DOCUMENTS = 5000;

export function datastoreCommand(): Command {
  const datastore = new Command("datastore");
  const subcommand = (name: string, description: string): Command =>
    datastore
      .command(name)
      .description(description)
      .addOption(apiUrlOption())
      .addOption(new Option("--key <key>", "an API key").env("OUTRIDER_API_KEY"))
      .option("--model <id>", "needed where the pool serves several")
      .option("--json", "print the result as JSON");

  subcommand("add", "add text, Markdown, code and JSON Lines")
    .argument("<paths...>", "files and folders")
    .option("--field <name>", "the field that holds each JSON line's text")
    .option("--encoding <name>", "the code page of files that are not Unicode", knownEncoding)
    .action(add);
  subcommand("stats", "show how much a datastore holds").action(async (flags: Flags) =>
    show(await getDatastore(flags).stats(flags), flags),
  );
  subcommand("clear", "erase a datastore, from storage and from memory").action(
    async (flags: Flags) => show(await getDatastore(flags).clear(flags), flags),
  );
  return datastore;
}

async function add(paths: string[], flags: Flags): Promise<void> {
  const { listFiles, readDocuments } = await import("../documents/files.ts");
  const datastore = getDatastore(flags);
  const { model } = await datastore.stats(flags);
  let skipped = 0;
  const warn = (line: string): void =>
    console.error(`${process.stderr.isTTY ? "\r\x1b[K" : ""}${line}`);
  const reporter: Reporter = {
    guessed: (path, encoding) =>
      warn(`Read ${path} as ${encoding}. If that is wrong, use --encoding.`),
    skipped(place, cause) {
      skipped++;
      warn(`Skipped ${place}: ${cause}.`);
    },
  };
  const files = listFiles(paths, reporter);
  const total = sum(files.map((file) => file.bytes));
  let done = 0;
  function* pieces(): Generator<string> {
    for (const { path, bytes } of files) {
      const own = readDocuments(path, flags, reporter).flatMap((one) =>
        splitText(one, BATCH_LENGTH),
      );
      for (const piece of own) {
        yield piece;
        done += bytes / own.length;
      }
    }
  }

  const onProgress = progressBar();
  const added = { documents: 0, tokens: 0 };
  for (const documents of batchTexts(pieces(), BATCH_LENGTH, BATCH_DOCUMENTS)) {
    if (added.documents === 0) onProgress("Adding documents", 0, total);
    const result = await datastore.add({ model, documents }).catch((error) => {
      throw new Error(
        `${errorMessage(error)} Before that, ${added.documents} documents were added.`,
      );
    });
    added.documents += result.added.documents;
    added.tokens += result.added.tokens;
    onProgress("Adding documents", Math.min(done, total - 1), total);
  }
  if (added.documents === 0) throw new Error("Nothing was added: no text was found.");
  onProgress("Adding documents", total, total);

  const stats = await datastore.stats({ model });
  if (!flags.json)
    console.log(`Added ${describeSize(added)}${skipped ? `, and skipped ${skipped}` : ""}.`);
  if (added.tokens > stats.max_tokens) warn("That is over the cap, so the oldest were dropped.");
  show(Object.assign(stats, { added, skipped }), flags);
}

function getDatastore({ url, key }: Flags): Outrider["datastore"] {
  return new Outrider({ baseURL: url, apiKey: key, maxRetries: 2 }).datastore;
}

function show(stats: DatastoreStats, { json }: Flags): void {
  const cap = stats.max_tokens.toLocaleString("en");
  const line = `The datastore of ${stats.model} holds ${describeSize(stats)}. Its cap is ${cap} tokens.`;
  console.log(json ? JSON.stringify(stats) : line);
}

function describeSize({ tokens, documents }: { tokens: number; documents: number }): string {
  const noun = documents === 1 ? "document" : "documents";
  return `${tokens.toLocaleString("en")} tokens in ${documents.toLocaleString("en")} ${noun}`;
}

function knownEncoding(name: string): string {
  try {
    return new TextDecoder(name).encoding;
  } catch {
    throw new InvalidArgumentError("Expected an encoding, such as windows-1251 or shift_jis.");
  }
}
