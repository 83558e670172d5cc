/** Everything that a checkpoint can be converted to, and a conversion in a thread of its own. */

import { packedWeights } from "../engines/native/packed-model.ts";
import { wholeModel } from "../engines/onnx/decoder.ts";
import { type Compiled, compile, isCompiled, type Recipe } from "../model-files/compile.ts";
import type { OnProgress } from "../model-files/hub.ts";
import { draftModel } from "../modes/draft-model/drafter-graphs.ts";
import { deviceEnds, stagedModel } from "../modes/staged/stage-graphs.ts";
import type { CompileThread } from "../threads/compile-thread.ts";
import { Thread } from "../threads/rpc.ts";

const RECIPES = { packedWeights, wholeModel, draftModel, stagedModel, deviceEnds };

/** A recipe's name and arguments: plain data, which can cross to a thread. */
export type Order = {
  [Name in keyof typeof RECIPES]: [Name, ...Parameters<(typeof RECIPES)[Name]>];
}[keyof typeof RECIPES];

export function recipeFor([name, ...args]: Order): Recipe {
  return (RECIPES[name] as (...args: unknown[]) => Recipe)(...args);
}

export async function compileOnce(order: Order, onProgress: OnProgress): Promise<Compiled> {
  const recipe = recipeFor(order);
  if (!isCompiled(recipe)) {
    const task = `Preparing the ${recipe.label} weights`;
    const thread = new Thread<CompileThread>("compile-thread", undefined);
    onProgress(task, 0, 1);
    await thread.call("compile", order).finally(() => thread.close());
    onProgress(task, 1, 1);
  }
  return compile(recipe);
}
