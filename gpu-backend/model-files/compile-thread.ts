/** Converts a checkpoint in a thread that then ends, so that the memory which it took is returned. */
import { pathToFileURL } from "node:url";
import { entryPath } from "../built.ts";
import { serve } from "../threads/rpc.ts";
import { compile } from "./compile.ts";
import type { RecipeCall, Recipes } from "./recipes.ts";

const methods = await serve(async (source: string) => {
  const { createRecipe }: Recipes = await import(pathToFileURL(entryPath(source)).href);
  return { compile: (call: RecipeCall) => void compile(createRecipe(call)) };
});

export type CompileThread = typeof methods;
