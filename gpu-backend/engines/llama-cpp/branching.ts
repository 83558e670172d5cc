/**
 * Decides whether a model's KV cache or recurrent state supports tree drafts, chains or no drafts:
 * first from its architecture, and then by testing a rollback.
 */
import type { Branching } from "../../../core/scheduler/model.ts";
import type { Engine } from "../engine.ts";
import type { ModelFacts } from "./ffi/model.ts";

export interface DraftSupport {
  branching: Branching;
  /** A message for the operator, if trees are not supported. */
  notice?: string;
}

const PLAIN = "so it is decoded without speculation";

/** Returns the kind of draft that the model's architecture should support. */
export function inferDraftSupport(facts: ModelFacts): DraftSupport {
  const { architecture, isRecurrent, isHybrid, hasSlidingWindow } = facts;
  // DeepSeek 4 compresses its cache, and llama.cpp reports neither a state nor a window for it.
  if (isRecurrent || isHybrid || architecture.startsWith("deepseek4")) {
    const kind = isHybrid ? "hybrid" : "recurrent";
    const notice = `This ${architecture} model's ${kind} memory cannot roll back, ${PLAIN}.`;
    return { branching: "none", notice };
  }
  if (!hasSlidingWindow) return { branching: "tree" };
  const notice = `This ${architecture} model has sliding-window attention, so drafts are chains, not trees.`;
  return { branching: "chain", notice };
}

/**
 * Tests a rollback, and disables speculation if it fails. This catches an unknown kind of cache, or
 * a GPU kernel that ignores the attention mask.
 */
export async function confirm(engine: Engine, support: DraftSupport): Promise<DraftSupport> {
  if (support.branching === "none" || (await forgetsRejected(engine).catch(() => false)))
    return support;
  const notice = `This model's memory failed a trial of rolling back, ${PLAIN}.`;
  return { branching: "none", notice };
}

/**
 * Checks that rejected nodes leave no trace in the cache: the next logits must be much closer to
 * those of a run without the nodes than to those of a run with them.
 */
async function forgetsRejected(engine: Engine): Promise<boolean> {
  const { vocabSize, cacheLimits } = engine.limits;
  const [a, b, x, y, next] = [3, 4, 5, 6, 7].map((n) => Math.floor((vocabSize * n) / 11));
  const pass = async (tokens: (number | undefined)[], parents = tokens.map((_, i) => i - 1)) => {
    const part = { cache: 0, tokens: tokens as number[], parents };
    const [logits] = await engine.forward([{ ...part, firstLogitRow: tokens.length - 1 }]);
    return logits!.slice();
  };
  try {
    const right = await pass([a, b, next]);
    const wrong = await pass([a, b, x, y, next]);
    const isTree = cacheLimits.branching === "tree";
    await (isTree ? pass([a, x, y, b], [-1, 0, 1, 0]) : pass([a, b, x, y]));
    engine.keep(0, [0, isTree ? 3 : 1]);
    return 2 * distance(await pass([next]), right) < distance(wrong, right);
  } finally {
    engine.release(0);
  }
}

/** The Euclidean distance between two rows of logits, ignoring suppressed (-Infinity) tokens. */
function distance(a: Float32Array, b: Float32Array): number {
  return Math.sqrt(a.reduce((total, value, i) => total + ((value - b[i]!) ** 2 || 0), 0));
}
