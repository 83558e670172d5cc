/** Counts the schemas that are refused, and checks the others against their own test instances. */
import { type Grammar, isAllowed } from "../../core/grammar/grammar.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { median, quantile } from "../../core/util/statistics.ts";
import { type LoadedModel, loadModel } from "../../gpu-backend/loader/load-model.ts";
import { withThreads } from "../../local/default-threads.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import type { Report } from "../report.ts";
import { readSchemaCases } from "./cases.ts";

const PARAM = "response_format";

export async function* coverage(flags: EngineFlags & { schemas: string }): AsyncGenerator<Report> {
  const cases = readSchemaCases(flags.schemas);
  const model = await loadModel(withThreads(flags), () => {});
  const compile = async (schema: unknown): Promise<Grammar> => {
    const responseFormat = { type: "json_schema", schema: JSON.stringify(schema) } as const;
    if (!model.grammars) throw new Error("This engine's mode cannot keep a grammar.");
    return model.grammars.compile(
      { responseFormat, start: "after-reasoning", param: PARAM },
      "",
      [],
    );
  };
  const refusals: Report["rows"] = [];
  const instances: { valid: boolean; isAccepted: boolean }[] = [];
  const compileMs: number[] = [];
  const maskMs: number[] = [];
  await compile({});
  for (const [i, { schema, tests }] of cases.entries()) {
    try {
      const startedAt = performance.now();
      const grammar = await compile(schema);
      compileMs.push(performance.now() - startedAt);
      for (const { valid, data } of tests)
        instances.push({ valid, isAccepted: await accepts(model, grammar, data, maskMs) });
    } catch (error) {
      if (!(error instanceof OutriderError)) throw error;
      refusals.push({ schema: i + 1, error: error.message });
    }
  }
  await model.close();

  const countAccepted = (valid: boolean): string => {
    const all = instances.filter((one) => one.valid === valid);
    return `${all.filter((one) => one.isAccepted).length}/${all.length}`;
  };
  const row = {
    refused: `${refusals.length}/${cases.length}`,
    valid_instances_accepted: countAccepted(true),
    invalid_instances_accepted: countAccepted(false),
    median_compile_ms: median(compileMs),
    longest_compile_ms: Math.max(...compileMs),
    median_mask_us: 1000 * median(maskMs),
    p99_mask_us: 1000 * quantile(maskMs, 0.99),
  };
  yield { title: `Schemas of ${flags.schemas}`, rows: [row] };
  if (refusals.length > 0) yield { title: "Refusals", rows: refusals };
}

/** Whether the masks allow each token of a value, and then an end token. Adds their times to `maskMs`. */
async function accepts(
  { tokenizer, vocabulary }: LoadedModel,
  grammar: Grammar,
  value: unknown,
  maskMs: number[],
): Promise<boolean> {
  const [tokens] = await tokenizer.encodeTexts([writeJson(value)]);
  let end = 0;
  while (!vocabulary.endsText(end)) end++;
  const matcher = grammar.open();
  const isAccepted = [...tokens!, end].every((token) => {
    const startedAt = performance.now();
    const mask = matcher.computeMask([]);
    maskMs.push(performance.now() - startedAt);
    if (token !== end && isAllowed(mask, token)) matcher.advance([token]);
    return isAllowed(mask, token);
  });
  matcher.close();
  return isAccepted;
}

/** With the whitespace that grammars have. A string's own line breaks are escaped, and so are kept. */
function writeJson(value: unknown): string {
  return JSON.stringify(value, null, 1).replace(/,\n */g, ", ").replace(/\n */g, "");
}
