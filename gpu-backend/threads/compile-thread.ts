/** Builds a graph in a thread that then ends, so that the memory which building takes is returned. */

import { type Order, recipeFor } from "../loader/recipes.ts";
import { compile } from "../model-files/compile.ts";
import { serve } from "./rpc.ts";

const methods = await serve(() => ({ compile: (order: Order) => void compile(recipeFor(order)) }));

export type CompileThread = typeof methods;
