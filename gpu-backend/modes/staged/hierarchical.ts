/**
 * HiSpec: a shallow exit drafts, a middle exit screens, and the other layers verify once enough tokens
 * are pending. Each stage keeps its output, so a position that survives passes each layer once.
 */

import type { StagedResult, StagedSequence } from "../../../core/modes/staged/staged-step.ts";
import { makeChain } from "../../../core/protocol/draft.ts";
import { joined } from "../../../core/util/rows.ts";
import type { Sampler } from "../../../wasm/sampler.ts";
import { type RowLogits, verifyTree, viewRows } from "../../../wasm/verify-tree.ts";
import type { EngineInput } from "../../engines/engine.ts";
import type { OnnxEngine } from "../../engines/onnx/onnx-engine.ts";
import { splitBySequence } from "../../engines/onnx/stage.ts";
import { TreeVerifier } from "../../verify/verifier.ts";
import type { ExitLogits } from "./exit-logits.ts";

/** The paper's N_d and N_i. */
export interface Rounds {
  drafted: number;
  pending: number;
}

export const ROUNDS: Rounds = { drafted: 2, pending: 4 };
const [DRAFTING, SCREENING, VERIFYING] = [0, 1, 2];

/** One sequence's step. It yields each pass that it needs, over the tokens new to that stage. */
type Work = Generator<{ stage: number; firstWanted: number }, StagedResult, Float32Array>;

/** The last sampled token and the draft tokens after it, with each stage's hidden states for them. */
interface Chain {
  sequence: StagedSequence;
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

  override async step(parts: StagedSequence[]): Promise<StagedResult[]> {
    const drafting = parts.filter(({ maxDraftTokens = 0 }) => maxDraftTokens > 0);
    const plain = parts.filter((sequence) => !drafting.includes(sequence));
    const results = await this.#runInterleaved(drafting);
    for (const [i, result] of (plain.length > 0 ? await super.step(plain) : []).entries())
      results.set(plain[i]!, { ...result, staged: { screened: 0 } });
    return parts.map((sequence) => results.get(sequence)!);
  }

  /** Runs the shallowest stage that any sequence needs next, so that deep stages get full batches. */
  async #runInterleaved(parts: StagedSequence[]): Promise<Map<StagedSequence, StagedResult>> {
    const runs = parts.map((sequence) => {
      const chain: Chain = { sequence, tokens: [...sequence.tokens], states: [[], [], []] };
      const work = this.#work(chain);
      return { chain, work, next: work.next() };
    });
    for (;;) {
      const pending = runs.flatMap((run) => (run.next.done ? [] : [{ run, ...run.next.value }]));
      if (pending.length === 0) break;
      const stage = Math.min(...pending.map((one) => one.stage));
      const batch = pending.filter((one) => one.stage === stage);
      const logits = await this.#pass(
        stage,
        batch.map(({ run, firstWanted }) => [run.chain, firstWanted]),
      );
      for (const [i, { run }] of batch.entries()) run.next = run.work.next(logits[i]!);
    }
    return new Map(runs.map(({ chain, next }) => [chain.sequence, next.value as StagedResult]));
  }

  *#work(chain: Chain): Work {
    const { sequence, tokens } = chain;
    const room = (): number => sequence.maxDraftTokens! - (tokens.length - 1);
    let screened = 0;
    while (tokens.length - 1 < this.#rounds.pending && room() > 0) {
      const root = tokens.length - 1;
      while (tokens.length - 1 - root < this.#rounds.drafted && room() > 0) {
        const last = tokens.length - 1;
        const logits = yield { stage: DRAFTING, firstWanted: last };
        tokens.push(
          this.#verifyTree(chain, last, this.#exitLogits.expandRows(logits, 0)).sampled[0]?.token ??
            0,
        );
      }
      screened += tokens.length - 1 - root;
      yield { stage: DRAFTING, firstWanted: tokens.length };
      const logits = yield { stage: SCREENING, firstWanted: root };
      const { path, sampled } = this.#verifyTree(
        chain,
        root,
        this.#exitLogits.expandRows(logits, 0),
      );
      this.#cut(chain, root + 1 + path.length);
      if (room() > 0) tokens.push(sampled.at(-1)?.token ?? 0);
    }
    for (const stage of [DRAFTING, SCREENING])
      if (chain.states[stage]!.length < tokens.length) yield { stage, firstWanted: tokens.length };
    const logits = yield { stage: VERIFYING, firstWanted: 0 };
    const ownDraft = tokens.slice(1);
    const rowLogits = viewRows(logits, this.#engine.limits.vocabSize, 0);
    const result = verifyTree(this.#sampler, { ...sequence, tree: makeChain(ownDraft) }, rowLogits);
    this.#cut(chain, 1 + result.path.length);
    return { ...result, ownDraft, staged: { screened } };
  }

  /** Verifies the tokens after `root` as the last layer would, with an exit's logits. */
  #verifyTree({ sequence, tokens }: Chain, root: number, rowLogits: RowLogits): StagedResult {
    const { position, penalised } = sequence.draw!;
    const draw = {
      ...sequence.draw!,
      position: position + root,
      penalised: penalised.concat(tokens.slice(1, root + 1)),
    };
    const tree = makeChain(tokens.slice(root + 1));
    return verifyTree(
      this.#sampler,
      { tokens: [tokens[root]!], tree, draw, following: [], hints: 0 },
      rowLogits,
    );
  }

  async #pass(index: number, requests: [Chain, firstWanted: number][]): Promise<Float32Array[]> {
    const stage = this.#engine.stages[index]!;
    const parts = requests.map(([{ sequence, tokens, states }, firstWanted]): EngineInput => {
      const done = states[index]!.length;
      return {
        cache: sequence.cache,
        ...makeChain(tokens.slice(done)),
        firstLogitRow: firstWanted - done,
      };
    });
    const inputs = requests.flatMap(
      ([{ states }]) => states[index - 1]?.slice(states[index]!.length) ?? [],
    );
    const { outputs, keep } = await stage.run(parts, index > 0 ? joined(inputs) : undefined);

    const rows = parts.reduce((count, sequence) => count + sequence.tokens.length, 0);
    const rowState = viewRows(outputs.state!, outputs.state!.length / rows, 0);
    let row = 0;
    for (const [i, { cache, tokens }] of parts.entries()) {
      keep(cache, [...tokens.keys()]);
      requests[i]![0].states[index]!.push(...tokens.map(() => rowState(row++)));
    }
    const length = index === VERIFYING ? this.#engine.limits.vocabSize : this.#exitLogits.length;
    return splitBySequence(parts, outputs.logits!, length);
  }

  /** Takes rejected positions out of every stage that has run them. */
  #cut({ sequence, tokens, states }: Chain, length: number): void {
    tokens.length = length;
    for (const [index, { pool }] of this.#engine.stages.entries()) {
      const extra = states[index]!.splice(length).length;
      if (extra > 0)
        pool.fork(sequence.cache, sequence.cache, pool.listSlots(sequence.cache).length - extra);
    }
  }
}
