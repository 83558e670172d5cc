/** Converts a checkpoint in a thread of its own, unless the result is already cached. */
import { Thread } from "../threads/rpc.ts";
import { type Compiled, compile, isCompiled, type Recipe } from "./compile.ts";
import type { CompileThread } from "./compile-thread.ts";
import type { OnProgress } from "./hub.ts";

type RecipeTable = Record<string, (...args: never[]) => Recipe>;

/** A recipe's name and arguments: plain data, which can be sent to a thread. */
export type RecipeCall<Table extends RecipeTable = RecipeTable> = {
  [Name in keyof Table & string]: [Name, ...Parameters<Table[Name]>];
}[keyof Table & string];

export interface Recipes<Table extends RecipeTable = RecipeTable> {
  compileOnce(call: RecipeCall<Table>, onProgress: OnProgress): Promise<Compiled>;
  createRecipe(call: RecipeCall<Table>): Recipe;
}

/**
 * Declares what an engine or a mode converts checkpoints to. `source` is the path of the calling
 * module, which the thread imports. It must export `createRecipe`, and its name must end in
 * `-recipes` so that the build makes it an entry point.
 */
export function defineRecipes<Table extends RecipeTable>(
  source: string,
  table: Table,
): Recipes<Table> {
  const createRecipe = ([name, ...args]: RecipeCall<Table>): Recipe =>
    table[name]!(...(args as never[]));
  return {
    createRecipe,
    async compileOnce(call, onProgress) {
      const recipe = createRecipe(call);
      if (!isCompiled(recipe)) {
        const task = `Preparing the ${recipe.label} weights`;
        const thread = new Thread<CompileThread>("gpu-backend/model-files/compile-thread", source);
        onProgress(task, 0, 1);
        await thread.call("compile", call as RecipeCall).finally(() => thread.close());
        onProgress(task, 1, 1);
      }
      return compile(recipe);
    },
  };
}
