/**
 * HiSpec: a shallow exit drafts, a middle exit screens, and the other layers verify once enough tokens
 * are pending. Each stage keeps its output, so a position that survives passes each layer once.
 */

import { makeChain } from "../../../core/protocol/draft.ts";
import type { ScheduledSequence, VerifyResult } from "../../../core/scheduler/model.ts";
import { joined } from "../../../core/util/rows.ts";
import type { Sampler } from "../../../wasm/sampler.ts";
import { type LogitsOf, rowsOf, verifyTree } from "../../../wasm/verify-tree.ts";
import type { BatchPart } from "../../engines/engine.ts";
import type { OnnxEngine } from "../../engines/onnx/onnx-engine.ts";
import { byPart } from "../../engines/onnx/stage.ts";
import { TreeVerifier } from "../../verify/verifier.ts";
import type { ExitLogits } from "./exit-logits.ts";

/** The paper's N_d and N_i. */
export interface Rounds {
  drafted: number;
  pending: number;
}

export const ROUNDS: Rounds = { drafted: 2, pending: 4 };
const [DRAFTING, SCREENING, VERIFYING] = [0, 1, 2];

/** One sequence's step. It asks for passes, each of which reads what that stage has not yet read. */
type Work = Generator<{ stage: number; firstWanted: number }, VerifyResult, Float32Array>;

/** The last known token and the pending ones, with what each stage has made of them. */
interface Line {
  part: ScheduledSequence;
  tokens: number[];
  states: Float32Array[][];
}

export class HierarchicalVerifier extends TreeVerifier {
  readonly #engine: OnnxEngine;
  readonly #sampler: Sampler;
  readonly #exitLogits: ExitLogits;
  readonly #rounds: Rounds;

  constructor(engine: OnnxEngine, sampler: Sampler, exitLogits: ExitLogits, rounds = ROUNDS) {
    super(engine, sampler);
    this.#engine = engine;
    this.#sampler = sampler;
    this.#exitLogits = exitLogits;
    this.#rounds = rounds;
  }

  override async step(parts: ScheduledSequence[]): Promise<VerifyResult[]> {
    const guessing = parts.filter(({ mayGuess = 0 }) => mayGuess > 0);
    const plain = parts.filter((part) => !guessing.includes(part));
    const verdicts = await this.#together(guessing);
    for (const [i, verdict] of (plain.length > 0 ? await super.step(plain) : []).entries())
      verdicts.set(plain[i]!, { ...verdict, staged: { screened: 0 } });
    return parts.map((part) => verdicts.get(part)!);
  }

  /** The shallowest stage that anyone wants goes next, so that the deep ones get full batches. */
  async #together(parts: ScheduledSequence[]): Promise<Map<ScheduledSequence, VerifyResult>> {
    const runs = parts.map((part) => {
      const line: Line = { part, tokens: [...part.tokens], states: [[], [], []] };
      const work = this.#work(line);
      return { line, work, next: work.next() };
    });
    for (;;) {
      const asking = runs.flatMap((run) => (run.next.done ? [] : [{ run, ...run.next.value }]));
      if (asking.length === 0) break;
      const stage = Math.min(...asking.map((one) => one.stage));
      const batch = asking.filter((one) => one.stage === stage);
      const logits = await this.#pass(
        stage,
        batch.map(({ run, firstWanted }) => [run.line, firstWanted]),
      );
      for (const [i, { run }] of batch.entries()) run.next = run.work.next(logits[i]!);
    }
    return new Map(runs.map(({ line, next }) => [line.part, next.value as VerifyResult]));
  }

  *#work(line: Line): Work {
    const { part, tokens } = line;
    const room = (): number => part.mayGuess! - (tokens.length - 1);
    let screened = 0;
    while (tokens.length - 1 < this.#rounds.pending && room() > 0) {
      const root = tokens.length - 1;
      while (tokens.length - 1 - root < this.#rounds.drafted && room() > 0) {
        const last = tokens.length - 1;
        const logits = yield { stage: DRAFTING, firstWanted: last };
        tokens.push(
          this.#verifyTree(line, last, this.#exitLogits.rowsOf(logits, 0)).sampled[0]?.token ?? 0,
        );
      }
      screened += tokens.length - 1 - root;
      yield { stage: DRAFTING, firstWanted: tokens.length };
      const logits = yield { stage: SCREENING, firstWanted: root };
      const { path, sampled } = this.#verifyTree(line, root, this.#exitLogits.rowsOf(logits, 0));
      this.#cut(line, root + 1 + path.length);
      if (room() > 0) tokens.push(sampled.at(-1)?.token ?? 0);
    }
    for (const stage of [DRAFTING, SCREENING])
      if (line.states[stage]!.length < tokens.length) yield { stage, firstWanted: tokens.length };
    const logits = yield { stage: VERIFYING, firstWanted: 0 };
    const ownDraft = tokens.slice(1);
    const logitsOf = rowsOf(logits, this.#engine.limits.vocabSize, 0);
    const verdict = verifyTree(this.#sampler, { ...part, tree: makeChain(ownDraft) }, logitsOf);
    this.#cut(line, 1 + verdict.path.length);
    return { ...verdict, ownDraft, staged: { screened } };
  }

  /** Judges the tokens after `root` as the last layer would, with an exit's logits. */
  #verifyTree({ part, tokens }: Line, root: number, logitsOf: LogitsOf): VerifyResult {
    const { position, penalised } = part.draw!;
    const draw = {
      ...part.draw!,
      position: position + root,
      penalised: penalised.concat(tokens.slice(1, root + 1)),
    };
    const tree = makeChain(tokens.slice(root + 1));
    return verifyTree(
      this.#sampler,
      { tokens: [tokens[root]!], tree, draw, following: [], hints: 0 },
      logitsOf,
    );
  }

  async #pass(index: number, asks: [Line, firstWanted: number][]): Promise<Float32Array[]> {
    const stage = this.#engine.stages[index]!;
    const parts = asks.map(([{ part, tokens, states }, firstWanted]): BatchPart => {
      const read = states[index]!.length;
      return {
        cache: part.cache,
        ...makeChain(tokens.slice(read)),
        firstLogitRow: firstWanted - read,
      };
    });
    const inputs = asks.flatMap(
      ([{ states }]) => states[index - 1]?.slice(states[index]!.length) ?? [],
    );
    const { outputs, keep } = await stage.run(parts, index > 0 ? joined(inputs) : undefined);

    const rows = parts.reduce((count, part) => count + part.tokens.length, 0);
    const stateOf = rowsOf(outputs.state!, outputs.state!.length / rows, 0);
    let row = 0;
    for (const [i, { cache, tokens }] of parts.entries()) {
      keep(cache, [...tokens.keys()]);
      asks[i]![0].states[index]!.push(...tokens.map(() => stateOf(row++)));
    }
    const length = index === VERIFYING ? this.#engine.limits.vocabSize : this.#exitLogits.length;
    return byPart(parts, outputs.logits!, length);
  }

  /** Takes rejected positions out of every stage that has read them. */
  #cut({ part, tokens, states }: Line, length: number): void {
    tokens.length = length;
    for (const [index, { pool }] of this.#engine.stages.entries()) {
      const extra = states[index]!.splice(length).length;
      if (extra > 0) pool.fork(part.cache, part.cache, pool.slotsOf(part.cache).length - extra);
    }
  }
}
