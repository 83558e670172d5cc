/** The flags that choose and size a backend's engine, once they are parsed. */
import { toSnakeCase } from "../core/protocol/codec.ts";
import type { Sizing } from "../gpu-backend/engines/engine.ts";
import type { ModelSource } from "../gpu-backend/loader/choose-engine.ts";

export interface EngineFlags extends ModelSource, Omit<Sizing, "threads"> {
  threads?: number;
  maxWaiting: number;
  prefillChunk?: number;
  datastoreReplicaMb?: number;
}

export interface LinkFlag {
  link?: "http" | "ws";
}

const ENGINE_FLAGS = [
  "model",
  "revision",
  "engine",
  "vllmUrl",
  "vllmSocket",
  "chatTemplate",
  "toolFormat",
  "draftModel",
  "staged",
  "quant",
  "threads",
  "kvCacheMb",
  "maxRunning",
  "maxWaiting",
  "prefillChunk",
  "contextSize",
  "device",
  "gpuLayers",
  "splitMode",
  "tensorSplit",
  "kvType",
  "rollbackDepth",
  "draftHead",
  "datastoreReplicaMb",
] as const satisfies (keyof EngineFlags)[];

/** The same flags again, for a backend in a process of its own. */
export function engineArguments(flags: Partial<EngineFlags>): string[] {
  return ENGINE_FLAGS.filter((name) => flags[name] !== undefined).map(
    (name) => `--${toSnakeCase(name).replaceAll("_", "-")}=${flags[name]}`,
  );
}
