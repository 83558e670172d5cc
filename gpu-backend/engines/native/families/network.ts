/** How a family of models describes itself to the native engine. */
import type { Activations } from "../bindings.ts";
import type { NormWeights, ProgramBuilder } from "../program-builder.ts";
import type { PackedMatrix } from "../weight-layout.ts";

export interface Network {
  /** Adds the operations from tokens to the last layer's output, and returns that. */
  addLayers(program: ProgramBuilder): Activations;
  finalNorm: NormWeights;
  head: PackedMatrix;
}
