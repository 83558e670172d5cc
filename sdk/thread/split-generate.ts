/**
 * One answer in split mode (HAT). Each round drafts a tree with the first layers, sends its states
 * through the backend's middle layers, and judges what comes back with the head.
 */

import type { DraftNode } from "../../core/modes/draft-model/lookahead.ts";
import { ModelDrafting } from "../../core/modes/draft-model/model-drafting.ts";
import { MAX_IN_FLIGHT } from "../../core/modes/staged/split-frames.ts";
import { type Draft, firstNodes, makeChain } from "../../core/protocol/draft.ts";
import type { VerifyResult } from "../../core/scheduler/model.ts";
import {
  EMPTY_STEP,
  StepCost,
  type StepShape,
  withSequence,
} from "../../core/scheduler/policies/step-cost.ts";
import { chooseBudget, NO_LIMITS } from "../../core/scheduler/policies/token-budget.ts";
import { answerRoom } from "../../core/serving/prepare-request.ts";
import { OutputProcessor } from "../../core/text/output-processor.ts";
import { systemClock as clock, sleep } from "../../core/util/clock.ts";
import { verifyTree, viewRows } from "../../wasm/verify-tree.ts";
import { OutriderError } from "../errors.ts";
import type { SplitChunk } from "../split.ts";
import type { Ends } from "./split-ends.ts";
import { SplitLink } from "./split-link.ts";
import { readSplitRequest, type SplitRequest } from "./split-request.ts";

const MAX_PASSES = 8;
const UNLIMITED = Number.POSITIVE_INFINITY;

export async function* generate(ends: Ends, params: unknown): AsyncGenerator<SplitChunk> {
  const request = readSplitRequest(params);
  const prompt = ends.tokenizer.encodePrompt(request.input);
  const maxTokens = answerRoom(request, prompt, ends.contextLength);
  const outputProcessor = new OutputProcessor(ends.vocabulary, { ...request, maxTokens });
  const draftCache = ends.draftModel.open({ prompt, prediction: [], ...request.sampling })!;
  const drafting = new ModelDrafting(
    ends.draftModel,
    draftCache,
    { text: prompt, at: 0 },
    ends.acceptance,
  );
  const link = new SplitLink(ends.http, ends.path);
  try {
    await link.open(prompt.length + maxTokens);
    const rounds = new Rounds({ ends, link, drafting, request });
    const chunks = await rounds.uploadPrompt();
    const speculation = { steps: 0, drafted: 0, accepted: 0 };
    while (!outputProcessor.finishReason) {
      const { result, drafted } = await rounds.next(outputProcessor.output, maxTokens);
      const { tokens, text } = outputProcessor.commit(result.sampled);
      drafting.commit(tokens);
      speculation.steps++;
      speculation.drafted += drafted;
      speculation.accepted += tokens.length - 1;
      if (text) yield { text };
    }
    yield {
      ...{
        text: "",
        finish_reason: outputProcessor.finishReason,
        seed: request.sampling.seed,
        speculation,
      },
      usage: { prompt_tokens: prompt.length, completion_tokens: outputProcessor.output.length },
      link: {
        sent_bytes: link.bytes.sent,
        received_bytes: link.bytes.received,
        prompt_chunks: chunks,
      },
    };
  } finally {
    link.close();
    drafting.close();
  }
}

interface Setting {
  ends: Ends;
  link: SplitLink;
  drafting: ModelDrafting;
  request: SplitRequest;
}

const shapeStep = (rows: number): StepShape => withSequence(EMPTY_STEP, 0, rows, rows);

class Rounds {
  readonly #setting: Setting;
  /** Of a whole round but its drafting: the link, the backend and the head. */
  readonly #cost: StepCost;
  /** The rows of the last frame that the backend should keep. */
  #keep: number[] = [];
  #price = 0.1;

  constructor(setting: Setting) {
    const { link, ends } = setting;
    this.#setting = setting;
    const guessMs = (rows: number): number =>
      link.waitMs(rows) + ends.headMs(rows) + ends.draftModel.passMs(rows, rows);
    this.#cost = new StepCost([1, 4, 16].map((rows) => [shapeStep(rows), guessMs(rows)]));
  }

  /** All but the prompt's last token. A chunk travels while the next is computed. Returns their count. */
  async uploadPrompt(): Promise<number> {
    const {
      ends,
      link,
      drafting: { lookahead },
    } = this.#setting;
    const cells = lookahead.cellsFor([lookahead.root]).cells.slice(0, -1);
    let count = 0;
    for (; cells.length > 0; count++) {
      const chunk = cells.splice(0, link.chunkRows);
      await lookahead.look(chunk);
      const { parents } = makeChain(chunk.map(({ token }) => token));
      link.send({ keep: this.#keep, parents, firstWanted: chunk.length }, ends.gatherStates(chunk));
      this.#keep = [...chunk.keys()];
      await sleep(clock, 0);
      await link.settle(MAX_IN_FLIGHT - 2);
    }
    return count;
  }

  async next(
    output: number[],
    maxTokens: number,
  ): Promise<{ result: VerifyResult; drafted: number }> {
    const { ends, link, drafting, request } = this.#setting;
    // The first token is not kept waiting for a draft.
    const { tree, cacheNodes } = await this.#draft(
      output.length > 0 ? maxTokens - output.length - 1 : 0,
    );
    const startedAt = clock.now();
    const cells = [drafting.lookahead.root, ...cacheNodes];
    if (cells.some(({ isRead }) => !isRead)) await drafting.lookahead.look(cells);
    const parents = [-1, ...tree.parents.map((parent) => parent + 1)];
    link.send({ keep: this.#keep, parents, firstWanted: 0 }, ends.gatherStates(cells));
    if (cacheNodes.length > 0) await this.#draftWhileWaiting(link.waitMs(cells.length));

    const logits = await ends.computeLogits(await link.settle());
    const draw = { sampling: request.sampling, position: output.length, penalised: output };
    const part = { tokens: [cells[0]!.token], tree, draw, following: [], hints: 0 };
    const result = verifyTree(ends.sampler, part, viewRows(logits, ends.vocabulary.size, 0));
    if (result.sampled.length === 0) throw new OutriderError("The model's logits are not numbers.");
    this.#keep = [0, ...result.path.map((node) => node + 1)];
    if (output.length > 0) this.#cost.observe(shapeStep(cells.length), clock.now() - startedAt);
    return { result, drafted: cacheNodes.length };
  }

  /** A tree of no more than `room` nodes cannot pass the end of the answer. */
  async #draft(room: number): Promise<{ tree: Draft; cacheNodes: DraftNode[] }> {
    const { minNodes, maxNodes } = this.#setting.request.speculation;
    const [nodes, price] = [Math.min(room, maxNodes), minNodes > 0 ? 0 : this.#price];
    const { draft, cacheNodes } = await this.#setting.drafting.draft({
      ...{
        nodes,
        price,
        minChance: price / 2,
        passes: nodes > 0 ? MAX_PASSES : 0,
        limitMs: UNLIMITED,
      },
      roundMs: minNodes > 0 ? UNLIMITED : this.#cost.predictMs(shapeStep(1)),
    });
    const budget = chooseBudget(
      [{ cached: 0, chances: draft.chances, minNodes }],
      this.#cost,
      NO_LIMITS,
    );
    this.#price = budget.minAcceptProb;
    return {
      tree: firstNodes(draft, budget.nodes[0]!),
      cacheNodes: cacheNodes.slice(0, budget.nodes[0]),
    };
  }

  /** HAT's λ: as many passes as end before the reply is due. */
  async #draftWhileWaiting(waitMs: number): Promise<void> {
    const { ends, link, drafting } = this.#setting;
    const lastStartAt = clock.now() + waitMs - ends.draftModel.passMs(2, 2);
    do await sleep(clock, 0);
    while (link.isWaiting && clock.now() < lastStartAt && (await drafting.draftAhead()));
  }
}
