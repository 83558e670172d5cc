import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

const root = mkdtempSync(join(tmpdir(), "outrider-test-"));
process.on("exit", () => rmSync(root, { recursive: true, force: true }));

/** An empty folder that lasts as long as the test file runs. */
export const scratch = () => mkdtempSync(join(root, "t"));
