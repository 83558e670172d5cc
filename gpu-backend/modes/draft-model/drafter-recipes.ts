import { defineRecipes } from "../../model-files/recipes.ts";
import { draftModel } from "./drafter-graphs.ts";

export const { compileOnce, createRecipe } = defineRecipes(
  "gpu-backend/modes/draft-model/drafter-recipes",
  { draftModel },
);
