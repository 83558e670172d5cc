/**
 * Runs seeded schedules on one build of the kernels, and prints a digest of each model's logits.
 * Its arguments are the library, and a JSON file of prepared models.
 */
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { openNative } from "../../gpu-backend/engines/native/open-engine.ts";
import { seeded } from "../support/random.ts";
import { randomSchedule } from "../support/schedules.ts";

const [libraryPath, modelsPath] = process.argv.slice(2);
const result = { device: "", digests: {} };
for (const [name, model] of Object.entries(JSON.parse(readFileSync(modelsPath, "utf8")))) {
  // A short context, so that the schedules reach its end and the end of the kernels' scratch memory.
  const sizing = { threads: 3, maxRunning: 4, kvCacheMb: 1, contextSize: 128 };
  const { engine, device } = openNative({ ...model, ...sizing, libraryPath });
  const hash = createHash("sha256");
  for await (const [, logits] of randomSchedule(engine, seeded(5), { steps: 6, maxRows: 50 })) {
    // The bits of a NaN differ between CPUs.
    hash.update(logits.map((logit) => (Number.isNaN(logit) ? 0 : logit)));
  }
  await engine.close();
  result.device = device;
  result.digests[name] = hash.digest("hex");
}
console.log(JSON.stringify(result));
