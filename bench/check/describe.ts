/** The result of `outrider check`, for a person to read. */
import { toMarkdown } from "../report.ts";
import type { CheckReport } from "./check.ts";

const SHAPES = {
  tree: "trees",
  chain: "chains",
  none: "none: the model's memory cannot roll back",
};
const REUSE = {
  any: "any shared prefix",
  checkpoint: "from checkpoints, such as the end of the previous turn",
  none: "none",
};

export function describeCheck(report: CheckReport): string {
  const facts = [
    ["Model", report.model],
    ["Engine", `${report.engine}: ${report.device}, with --threads ${report.threads}`],
    ["Context", `${report.contextLength} tokens, in a KV cache of ${report.kvTokens}`],
    ["Drafts", describeDrafts(report)],
    ["Prefix reuse", REUSE[report.prefixReuse]],
    ["Tool format", report.toolFormat ?? "not recognised: name one with --tool-format"],
    ["Exactness", describeExactness(report)],
    ...describeTrial(report).map((line, i) => [i === 0 ? "Trial" : "", line]),
    ...report.notices.map((notice) => ["Notice", notice]),
  ];
  const lines = facts.map(([name, value]) => `${name!.padEnd(14)}${value}\n`);
  return [lines.join(""), describeStepCost(report), describeSpeeds(report)].join("\n");
}

function describeDrafts({ drafts }: CheckReport): string {
  const limit = drafts.maxTokens ? ` of up to ${drafts.maxTokens} tokens` : "";
  const head = drafts.mtpTokens ? `, with up to ${drafts.mtpTokens} from its MTP head` : "";
  return SHAPES[drafts.shape] + limit + head;
}

function describeExactness({ exactness, engine }: CheckReport): string {
  const { answers, identical, draftedTokens } = exactness;
  if (draftedTokens === 0) return "not tested, because nothing was drafted";
  const counts = `${identical} of ${answers} answers equal plain decoding's, over ${draftedTokens} drafted tokens`;
  if (identical === answers) return counts;
  return engine === "native"
    ? `${counts}. On this engine all should, so please report it.`
    : `${counts}. This engine rounds by the batch's size, which can flip a near tie.`;
}

function describeTrial({ trial }: CheckReport): string[] {
  if (!trial) return [];
  return [
    `logits against one plain sequence of ${trial.tokens} tokens`,
    ...trial.checks.map(
      ({ name, gap, passed }) =>
        `${name}: ${passed ? "passed" : "failed"}, with a gap of ${gap.toPrecision(2)}`,
    ),
  ];
}

function describeStepCost({ stepCost }: CheckReport): string {
  const rows = stepCost.map(({ rows, ms }) => ({ rows, ms, over_one_row: ms / stepCost[0]!.ms }));
  return toMarkdown({ title: "The cost of a step, as fitted to the steps that were timed", rows });
}

function describeSpeeds({ speeds, answerTokens }: CheckReport): string {
  if (speeds.length === 0)
    return "No speedup is given: every answer repeated itself or ended at once. Is this a chat model?";
  const rows = speeds.map((speed) => ({
    workload: speed.workload,
    answers: speed.answers,
    "plain tokens/s": speed.plainTokensPerS,
    "tokens/s": speed.tokensPerS,
    tokens_a_step: speed.tokensPerStep,
    timed_speedup: speed.timedSpeedup,
    expected_speedup: speed.expectedSpeedup,
  }));
  return `${toMarkdown({ title: "The speedup to expect at first", rows })}
The expected speedup prices these answers' steps by the curve above. If the timed one is far from it,
the machine was busy. Both rest on a few built-in prompts, one at a time, with answers of up to ${answerTokens}
tokens. They leave out prefill, the edge, and answers that repeat themselves. A server also drafts
from its datastore, and gains more as that fills. Concurrent requests leave less room for drafts.
To measure your own prompts, use \`outrider bench versus\`.`;
}
