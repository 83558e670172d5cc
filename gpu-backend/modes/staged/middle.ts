/** The layers that a backend runs for devices in split mode (HAT). It sees states, and never a token. */
import { type Rows, toFloats } from "../../../core/modes/staged/split-frames.ts";
import { joined } from "../../../core/util/rows.ts";
import type { EngineInput } from "../../engines/engine.ts";
import type { Pass, Stage } from "../../engines/onnx/stage.ts";

export type MiddleInput = Rows & { cache: number };

export class Middle {
  readonly #stage: Stage;
  readonly #width: number;
  /** Only the device knows which of a pass's rows to keep, and says so with its next rows. */
  readonly #passes = new Map<number, Pass>();

  constructor(stage: Stage, width: number) {
    this.#stage = stage;
    this.#width = width;
  }

  async pass(parts: readonly MiddleInput[]): Promise<Float32Array[]> {
    for (const { cache, keep } of parts) this.#passes.get(cache)?.keep(cache, keep);
    const batch = parts.map(
      ({ cache, parents }): EngineInput => ({
        cache,
        parents,
        tokens: parents.map(() => 0),
        firstLogitRow: parents.length,
      }),
    );
    const pass = await this.#stage.run(batch, joined(parts.map(({ states }) => toFloats(states))));
    let end = 0;
    return parts.map(({ cache, parents, firstWanted }) => {
      this.#passes.set(cache, pass);
      const start = end + firstWanted;
      end += parents.length;
      return pass.outputs.state!.slice(start * this.#width, end * this.#width);
    });
  }

  release(cache: number): void {
    this.#passes.delete(cache);
    this.#stage.pool.release(cache);
  }
}
