/** The layer-staged modes, and where each cuts the model. */

export const STAGED_MODES = ["early-exit", "hierarchical", "split"] as const;
export type StagedMode = (typeof STAGED_MODES)[number];

/** The layer counts after which a mode cuts the model, chosen from the `exits` that were fitted. */
export function chooseCuts(mode: StagedMode, exits: readonly number[], layers: number): number[] {
  const [first, ...later] = exits as [number, ...number[]];
  if (mode === "split") return [first];
  // Shallower exits are seldom right, and each takes the time of an output head.
  const deep = exits.filter((exit) => exit >= Math.floor(layers / 2));
  if (mode === "early-exit") return deep.length > 0 ? deep : exits.slice(-1);
  if (later.length > 0) return [first, deep.find((exit) => exit > first) ?? later.at(-1)!];
  throw new Error("--staged hierarchical needs two exits, and the fitted folder has one.");
}
