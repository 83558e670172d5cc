import { defineRecipes } from "../../model-files/recipes.ts";
import { deviceEnds, stagedModel } from "./stage-graphs.ts";

export const { compileOnce, createRecipe } = defineRecipes(
  "gpu-backend/modes/staged/staged-recipes",
  { deviceEnds, stagedModel },
);
