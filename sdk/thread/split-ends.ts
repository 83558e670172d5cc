/** What a device holds of a split model: its tokenizer, its first layers and its head. */

import { AcceptancePredictor } from "../../core/modes/draft-model/acceptance-predictor.ts";
import type { Cell, DraftModel } from "../../core/modes/draft-model/draft-model.ts";
import { type Manifest, readManifest } from "../../core/modes/draft-model/drafter-files.ts";
import type { Vocabulary } from "../../core/scheduler/model.ts";
import { CheckpointTokenizer, type TokenizerFiles } from "../../core/text/tokenizer.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { systemClock as clock } from "../../core/util/clock.ts";
import { joined } from "../../core/util/rows.ts";
import { OnnxDraftModel, PACES } from "../../wasm/draft-model/onnx-draft-model.ts";
import type { Runner } from "../../wasm/draft-model/runner.ts";
import { Sampler } from "../../wasm/sampler.ts";
import type { DeviceOptions, Provider } from "../device-thread.ts";
import { OutriderError } from "../errors.ts";
import { Http } from "../http.ts";
import { createReader, findModel, openGraphs } from "./downloads.ts";
import { samplerKernel } from "./kernels.ts";

interface Loaded {
  http: Http;
  path: string;
  contextLength: number;
  provider: Provider;
  shape: Manifest;
  text: TokenizerFiles & { vocabSize: number };
  runners: Runner[];
}

export class Ends {
  readonly http: Http;
  readonly path: string;
  readonly contextLength: number;
  readonly provider: Provider;
  readonly tokenizer: CheckpointTokenizer;
  readonly vocabulary: Vocabulary;
  readonly sampler: Sampler;
  /** The first layers are the drafter too, through their exit. */
  readonly draftModel: DraftModel;
  readonly acceptance = new AcceptancePredictor();
  readonly #width: number;
  readonly #head: Runner;
  readonly #states = new WeakMap<Cell, Float32Array>();

  static async load(options: DeviceOptions): Promise<Ends> {
    const http = new Http(options);
    const { id, split, context_length: contextLength } = await findModel(http, options.model);
    if (!split) throw new OutriderError(`${id} is not split: its backends need --staged split.`);
    const path = `/split/${split.digest}`;
    const read = createReader(http, path);
    const shape = await readManifest(read);
    const text = JSON.parse(new TextDecoder().decode(await read("tokenizer.json")));
    const opened = await openGraphs(http, options.provider, {
      read,
      graphs: ["front.onnx", "head.onnx"],
    });
    return new Ends({ http, path, contextLength, shape, text, ...opened });
  }

  constructor({ http, path, contextLength, provider, shape, text, runners }: Loaded) {
    this.http = http;
    this.path = path;
    this.contextLength = contextLength;
    this.provider = provider;
    this.tokenizer = new CheckpointTokenizer(text, path);
    this.vocabulary = toVocabulary(this.tokenizer.vocabulary(text.vocabSize));
    this.sampler = new Sampler(samplerKernel, text.vocabSize);
    this.draftModel = new OnnxDraftModel({
      runner: runners[0]!,
      shape,
      samplerKernel,
      clock,
      pace: PACES[provider],
      maxCaches: Number.POSITIVE_INFINITY,
      onState: (cell, state) => this.#states.set(cell, state),
    });
    this.#width = shape.width;
    this.#head = runners[1]!;
  }

  /** What the first layers made of these cells. */
  gatherStates(cells: readonly Cell[]): Float32Array {
    return joined(cells.map((cell) => this.#states.get(cell)!));
  }

  /** A first guess at the head's time. */
  headMs(rows: number): number {
    const [first, further] = PACES[this.provider];
    return ((first + further * (rows - 1)) * this.#width * this.vocabulary.size) / 1e6;
  }

  async computeLogits(states: Float32Array): Promise<Float32Array> {
    const { Tensor, run } = this.#head;
    const rows = Int32Array.from({ length: states.length / this.#width }, (_, row) => row);
    const { logits } = await run({
      states: new Tensor(states, [rows.length, this.#width]),
      positions: new Tensor(rows),
      logit_rows: new Tensor(rows),
    });
    return logits!;
  }
}
