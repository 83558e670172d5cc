/** Decides what drafts a model's memory allows: from its kind, and then by trying one. */
import type { Branching } from "../../../core/scheduler/model.ts";
import type { Engine } from "../engine.ts";
import type { ModelFacts } from "./ffi/model.ts";

export interface DrafterGate {
  branching: Branching;
  /** For the operator, if that is less than trees. */
  notice?: string;
}

const PLAIN = "so it is decoded without speculation";

export function allowanceOf(facts: ModelFacts): DrafterGate {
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

/** Catches a kind of memory that we do not know, or a GPU kernel that ignores the mask. */
export async function confirm(engine: Engine, allowance: DrafterGate): Promise<DrafterGate> {
  if (allowance.branching === "none" || (await forgetsRejected(engine).catch(() => false)))
    return allowance;
  const notice = `This model's memory failed a trial of rolling back, ${PLAIN}.`;
  return { branching: "none", notice };
}

/** After a step with rejected nodes, logits must be far nearer those without them than with them. */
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

/** Suppressed tokens are left out. */
function distance(a: Float32Array, b: Float32Array): number {
  return Math.sqrt(a.reduce((total, value, i) => total + ((value - b[i]!) ** 2 || 0), 0));
}
