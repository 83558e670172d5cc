/** Builds a graph in a thread that then ends, so that the memory which building takes is returned. */
import { compile } from "../model/compile.ts";
import { type Order, recipeFor } from "../recipes.ts";
import { serve } from "./rpc.ts";

const methods = await serve(() => ({ compile: (order: Order) => void compile(recipeFor(order)) }));

export type CompileThread = typeof methods;
