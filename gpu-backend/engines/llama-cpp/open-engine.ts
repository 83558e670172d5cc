/** Opens the engine with the fastest strategy that passes the trial, and tells the operator its limits. */
import { readFileSync } from "node:fs";
import { cachePath, writeWhole } from "../../model-files/cache.ts";
import type { OpenedEngine, TrialCheck } from "../engine.ts";
import { LLAMA_VERSION } from "./builds.ts";
import type { Layout } from "./layout.ts";
import { type LlamaOptions, LoadedModel } from "./loaded-model.ts";
import { fallBack, hasState, inferStrategy, type Strategy } from "./strategy.ts";
import { type CheckResult, choosePromptLength, runTrial, STEPS } from "./trial.ts";

/** Warnings that follow from the engine's own choices, and that an operator can do nothing about. */
const EXPECTED_WARNINGS = [
  // The pool holds many sequences, and each is kept within the trained context.
  /possible training context overflow/,
  /using full-size SWA cache/,
  // The padding is counted in the budget.
  /padding V cache/,
];
const MAX_WARNINGS = 12;
const SHORT_TRIAL = 256;
/** Raise it when the trial becomes stricter, so that earlier passes no longer count. */
const TRIAL_VERSION = 2;

/** `firstStrategy` replaces the one that the architecture suggests. */
export async function openLlama(
  options: LlamaOptions,
  firstStrategy?: Strategy,
): Promise<OpenedEngine & { cacheBytes: number }> {
  using resources = new DisposableStack();
  const model = resources.use(new LoadedModel(options));
  const { architecture } = model.facts;
  const notices = [...options.notices];
  const checks: CheckResult[] = [];
  let strategy = firstStrategy ?? inferStrategy(model.facts);
  if (!model.rollsBack) strategy = { ...strategy, branching: "none" };

  for (;;) {
    const plan = model.plan(strategy);
    const promptLength = choosePromptLength(model.facts, plan.contextLength);
    const record = locateRecord(model, plan.layout, promptLength, options);
    const earlier = record === undefined ? undefined : readRecord(record);
    // The reference runs first, so that its context and the engine's never take memory together.
    const reference = earlier ? undefined : model.runReference(promptLength);
    const { engine, warnings, cacheBytes } = model.openEngine(plan);
    const latest = earlier ?? (await runTrial(engine, reference!));
    checks.push(...latest);
    const { name, passed, error } = checks.at(-1)!;
    if (passed) {
      if (record && !earlier) writeWhole(record, JSON.stringify(latest));
      const owned = resources.move();
      owned.defer(engine.close.bind(engine));
      engine.close = async () => owned.dispose();
      notices.push(...describeLayout(model, plan.layout, options), ...wordWarnings(warnings));
      const trial = { tokens: promptLength + STEPS, checks };
      return { engine, device: model.device, notices, trial, cacheBytes };
    }

    await engine.close();
    const cause = error === undefined ? "" : ` (${error.replace(/\.$/, "")})`;
    const failure = `This ${architecture} model failed the trial of ${name} at start-up${cause}`;
    const next = fallBack(strategy, name);
    if (!next) throw new Error(`${failure}, even alone: llama.cpp does not run it reliably.`);
    notices.push(`${failure}, so ${next.consequence}.`);
    strategy = next.strategy;
  }
}

/** A long trial can take a minute on a CPU, so once it has passed it is not repeated for the same set-up. */
function locateRecord(
  { device }: LoadedModel,
  { strategy, depth, hasHead }: Layout,
  promptLength: number,
  { paths, build, kvType, splitMode }: LlamaOptions,
): string | undefined {
  if (promptLength <= SHORT_TRIAL) return undefined;
  const setUp = [LLAMA_VERSION, build, device, kvType, splitMode, strategy, depth, hasHead];
  return cachePath("trial", [...setUp, promptLength, TRIAL_VERSION], paths);
}

/** A record that is missing or damaged only means that the trial runs again. */
function readRecord(path: string): TrialCheck[] | undefined {
  try {
    const checks: TrialCheck[] = JSON.parse(readFileSync(path, "utf8"));
    return checks.at(-1)!.passed ? checks : undefined;
  } catch {
    return undefined;
  }
}

/** Says where a model gets less than trees, or fewer sequences than were asked for. */
function describeLayout(model: LoadedModel, layout: Layout, options: LlamaOptions): string[] {
  const { facts, strategy, depth, running } = layout;
  const subject = `This ${facts.architecture} model`;
  const memory = `${subject}'s ${facts.isHybrid ? "hybrid" : "recurrent"} memory`;
  const plain = "so it is decoded without speculation";
  const notices: string[] = [];
  if (!model.rollsBack) notices.push(`${memory} cannot roll back, ${plain}.`);
  else if (strategy.branching === "chain") {
    if (depth === 0) notices.push(`${memory} is given no room to roll back, ${plain}.`);
    else if (hasState(facts))
      notices.push(`${memory} rolls back ${depth} tokens at most, so drafts are short chains.`);
    else if (facts.window > 0)
      notices.push(`${subject} has sliding-window attention, so drafts are chains, not trees.`);
    else if (inferStrategy(facts).branching === "chain")
      notices.push(`${subject} needs a cache for each sequence, so drafts are chains, not trees.`);
  }
  if (model.head === "unusable") notices.push(`${subject} has an MTP head that cannot be used.`);
  if (running < options.maxRunning && strategy.pools !== "single") {
    const remedy = hasState(facts) && depth > 0 ? ", or lower --rollback-depth" : "";
    notices.push(
      `Only ${running} of --max-running ${options.maxRunning} sequences fit in memory at once. For more, raise --kv-cache-mb${remedy}.`,
    );
  }
  return notices;
}

function wordWarnings(warnings: readonly string[]): string[] {
  const news = [...new Set(warnings)].filter(
    (text) => !EXPECTED_WARNINGS.some((one) => one.test(text)),
  );
  const notices = news.slice(0, MAX_WARNINGS).map((text) => `llama.cpp warns: ${text}`);
  const left = news.length - MAX_WARNINGS;
  return left > 0 ? [...notices, `llama.cpp has ${left} more warnings.`] : notices;
}
