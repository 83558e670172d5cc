/** The `onnx` engine: our own graph on ONNX Runtime, as one stage or cut into several. */
import { UNLIMITED } from "../../../core/scheduler/model.ts";
import type { Architecture } from "../../model-files/architecture.ts";
import {
  chooseContextLength,
  type Engine,
  type EngineInput,
  type EngineLimits,
  kvTokensIn,
  type Sizing,
} from "../engine.ts";
import { openSession, type Pass, Stage, splitBySequence } from "./stage.ts";

export interface OnnxOptions extends Sizing {
  /** One for each stage, in order. */
  graphPaths: string[];
  architecture: Architecture;
}

/**
 * Early exits, after each stage but the last: which sequences need their logits, and a callback.
 */
export interface Exits {
  isWanted(part: number): boolean;
  onLogits(parts: readonly EngineInput[], logits: Float32Array): void;
}

function kvBytesPerToken({ layers, kvHeads, headSize }: Architecture): number {
  return 2 * layers * kvHeads * headSize * Float32Array.BYTES_PER_ELEMENT;
}

export class OnnxEngine implements Engine {
  readonly limits: EngineLimits;
  readonly stages: Stage[];
  #passes: Pass[] = [];

  /** Loads the stages. `spareTokens` adds KV slots beyond the budget that the scheduler sees. */
  static async load(options: OnnxOptions, spareTokens = 0): Promise<OnnxEngine> {
    const { architecture, graphPaths, threads } = options;
    const kvTokens = kvTokensIn(options.kvCacheMb, kvBytesPerToken(architecture));
    const contextLength = chooseContextLength(options, architecture.contextLength, kvTokens);
    const stages: Stage[] = [];
    for (const path of graphPaths) {
      const session = await openSession(path, threads);
      stages.push(new Stage(session, { ...architecture, contextLength }, kvTokens + spareTokens));
    }
    const { vocabSize } = architecture;
    return new OnnxEngine(stages, { vocabSize, kvTokens, contextLength, cacheLimits: UNLIMITED });
  }

  private constructor(stages: Stage[], limits: EngineLimits) {
    this.stages = stages;
    this.limits = limits;
  }

  async forward(parts: readonly EngineInput[], exits?: Exits): Promise<Float32Array[]> {
    this.#passes = [];
    let state: Float32Array | undefined;
    for (const stage of this.stages.slice(0, -1)) {
      const early = parts.map((part, i) =>
        exits?.isWanted(i) ? part : { ...part, firstLogitRow: part.tokens.length },
      );
      const pass = await stage.run(early, state);
      this.#passes.push(pass);
      exits?.onLogits(early, pass.outputs.logits!);
      state = pass.outputs.state;
    }
    const last = await this.stages.at(-1)!.run(parts, state);
    this.#passes.push(last);
    return splitBySequence(parts, last.outputs.logits!, this.limits.vocabSize);
  }

  keep(cache: number, rows: readonly number[]): void {
    for (const pass of this.#passes) pass.keep(cache, rows);
  }

  fork(source: number, target: number, length: number): void {
    for (const { pool } of this.stages) pool.fork(source, target, length);
  }

  release(cache: number): void {
    for (const { pool } of this.stages) pool.release(cache);
  }

  async close(): Promise<void> {
    for (const { session } of this.stages) await session.release();
  }
}
