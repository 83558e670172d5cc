import { defineRecipes } from "../../model-files/recipes.ts";
import { wholeModel } from "./decoder.ts";

export const { compileOnce, createRecipe } = defineRecipes(
  "gpu-backend/engines/onnx/onnx-recipes",
  { wholeModel },
);
