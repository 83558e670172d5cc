/** Versioned SQLite schemas. docs/formats.md describes them. */
import { OutriderError } from "../../core/protocol/errors.ts";

/** Well under the 2 MB that Cloudflare allows a row, and a whole number of 3-byte entries. */
export const ROW_BYTES = 3 * 2 ** 18;

/** 0 for an object that has stored nothing. */
export function storedVersion({ sql }: DurableObjectStorage): number {
  const exists = sql.exec("SELECT 1 FROM sqlite_master WHERE name = 'format'").toArray().length > 0;
  return exists ? sql.exec<{ version: number }>("SELECT version FROM format").one().version : 0;
}

/** Step N takes version N to N + 1. A released step is never edited: add another. */
export function migrate(storage: DurableObjectStorage, steps: readonly string[]): void {
  const version = storedVersion(storage);
  if (version === steps.length) return;
  if (version > steps.length) {
    const message = `This data has format ${version}, from a later release. Upgrade Outrider.`;
    throw new OutriderError("internal_error", message);
  }
  storage.transactionSync(() => {
    for (const step of steps.slice(version)) storage.sql.exec(step);
    storage.sql.exec("CREATE TABLE IF NOT EXISTS format (version INTEGER NOT NULL)");
    storage.sql.exec("REPLACE INTO format (rowid, version) VALUES (1, ?)", steps.length);
  });
}

export function* splitIntoRows(bytes: Uint8Array): Generator<[number, ArrayBuffer]> {
  for (let row = 0; row * ROW_BYTES < bytes.length; row++) {
    yield [row, bytes.slice(row * ROW_BYTES, (row + 1) * ROW_BYTES).buffer];
  }
}
