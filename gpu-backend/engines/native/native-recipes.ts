import { defineRecipes } from "../../model-files/recipes.ts";
import { packedWeights } from "./packed-model.ts";

export const { compileOnce, createRecipe } = defineRecipes(
  "gpu-backend/engines/native/native-recipes",
  { packedWeights },
);
