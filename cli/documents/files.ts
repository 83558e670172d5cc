/** From paths to documents. What cannot be read is reported, and the rest is kept. */
import { readdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import { errorMessage } from "../../core/protocol/errors.ts";
import { decodeText } from "./decode.ts";
import { jsonLines } from "./json-lines.ts";

export interface File {
  path: string;
  bytes: number;
}

export interface Reporter {
  skipped(place: string, cause: string): void;
  guessed(path: string, encoding: string): void;
}

export interface ReadOptions {
  field?: string;
  encoding?: string;
}

const MAX_FILE_BYTES = 256 * 2 ** 20;
const CAUSES: Record<string, string> = {
  ENOENT: "there is no such file or folder",
  EACCES: "permission is denied",
};

/** Inside a folder, hidden entries and node_modules are passed over. No file is listed twice. */
export function listFiles(paths: string[], reporter: Reporter): File[] {
  const seen = new Set<string>();
  const visit = (path: string): File[] => {
    try {
      const real = realpathSync(path);
      if (seen.has(real)) return [];
      seen.add(real);
      const stats = statSync(real);
      if (stats.isDirectory()) {
        const names = readdirSync(real).filter((name) => !/^(\.|node_modules$)/.test(name));
        return names.sort().flatMap((name) => visit(join(path, name)));
      }
      if (!stats.isFile()) throw new Error("it is not a regular file");
      if (stats.size > MAX_FILE_BYTES) throw new Error("it is over 256 MB; split it");
      return [{ path, bytes: stats.size }];
    } catch (error) {
      reporter.skipped(path, describeCause(error));
      return [];
    }
  };
  return paths.flatMap(visit);
}

export function readDocuments(path: string, options: ReadOptions, reporter: Reporter): string[] {
  try {
    const { text, guess, damage } = decodeText(readFileSync(path), options.encoding);
    if (guess) reporter.guessed(path, guess);
    const onBadRecord = (place: string, cause: string): void =>
      reporter.skipped(path + place, cause);
    const isJsonLines = /\.(jsonl|ndjson)$/i.test(path);
    if (damage && !isJsonLines) throw new Error(damage);
    const documents = isJsonLines
      ? [...jsonLines(text, { field: options.field, damage, onBadRecord })]
      : [text];
    return documents.map(withoutBlankEnds).filter(Boolean);
  } catch (error) {
    reporter.skipped(path, describeCause(error));
    return [];
  }
}

/** The first line keeps its indentation. */
function withoutBlankEnds(text: string): string {
  const firstWord = text.length - text.trimStart().length;
  return text.slice(text.lastIndexOf("\n", firstWord) + 1).trimEnd();
}

function describeCause(error: unknown): string {
  return CAUSES[String((error as NodeJS.ErrnoException).code)] ?? errorMessage(error);
}
