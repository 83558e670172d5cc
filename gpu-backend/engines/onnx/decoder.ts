/** Builds a model's graph, or the graph of a run of its layers. */
import type { Architecture } from "../../model-files/architecture.ts";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import type { Recipe } from "../../model-files/compile.ts";
import type { Quant } from "../../model-files/quantize.ts";
import type { Safetensors } from "../../model-files/safetensors.ts";
import { findHead, readEmbedding, type Source } from "../../model-files/source.ts";
import type { Weights } from "../../model-files/weights-file.ts";
import type { Attention } from "./attention.ts";
import { gpt2 } from "./gpt2.ts";
import { Graph, type Value } from "./graph.ts";
import { Layers, type Stored } from "./layers.ts";
import { llama } from "./llama.ts";
import { encodeModel, type GraphProto } from "./protobuf.ts";
import { TreeAttention } from "./tree-attention.ts";

/** What a model family needs to build its layers. */
export interface GraphContext {
  graph: Graph;
  layers: Layers;
  tensors: Safetensors;
  positions: Value;
}

/** The parts of a decoder that differ between model families. Hidden states are [rows, width]. */
export interface Family {
  /** Turns token embeddings into the first layer's input. */
  start(embedded: Value): Value;
  block(state: Value, index: number, attention: Attention): Value;
  finalNorm(state: Value): Value;
}

type AttentionKind = new (graph: Graph, shape: Architecture) => Attention;

export class Decoder {
  readonly graph = new Graph("g");
  readonly layers: Layers;
  readonly source: Source;
  readonly #family: Family;
  readonly #logitRows: Value;
  #embedding: Stored | undefined;

  constructor(source: Source, layersOf: (graph: Graph) => Layers) {
    const { graph } = this;
    const { shape, tensors } = source;
    const positions = graph.input("positions", "int32", ["rows"]);
    this.source = source;
    this.layers = layersOf(graph);
    this.#logitRows = graph.input("logit_rows", "int32", ["wanted"]);
    const context = { graph, layers: this.layers, tensors, positions };
    this.#family = shape.family === "gpt2" ? gpt2(shape, context) : llama(shape, context);
  }

  fromTokens(embedding = readEmbedding(this.source)): Value {
    this.#embedding = this.layers.table(embedding);
    const tokens = this.graph.input("tokens", "int32", ["rows"]);
    return this.#family.start(this.layers.lookUp(this.#embedding, tokens));
  }

  fromStates(): Value {
    return this.graph.input("states", "float32", ["rows", this.source.shape.width]);
  }

  /** Adds layers `from` to `to` (exclusive), and returns the hidden state after each. */
  blocks(input: Value, [from, to]: [number, number], Kind: AttentionKind = TreeAttention): Value[] {
    const attention = new Kind(this.graph, this.source.shape);
    const states: Value[] = [];
    for (let index = from; index < to; index++)
      states.push(this.#family.block(states.at(-1) ?? input, index, attention));
    attention.finish();
    return states;
  }

  /** Returns the head's input: the normalised hidden states of the rows that need logits. */
  features(state: Value): Value {
    return this.#family.finalNorm(this.graph.op("Gather", [state, this.#logitRows]));
  }

  head(state: Value): void {
    const { layers, source } = this;
    const { family, tiedEmbeddings, vocabSize } = source.shape;
    const table = (tiedEmbeddings && this.#embedding) || layers.table(findHead(source));
    const features = this.features(state);
    // GPT-2's final hidden state has a few huge outliers, so rounding it to 8 bits would lose most
    // of the precision of the other values.
    const logits =
      family === "gpt2" ? layers.preciseLinear(features, table) : layers.linear(features, table);
    this.graph.output("logits", "float32", ["wanted", vocabSize], logits);
  }

  giveState(state: Value): void {
    this.graph.output("state", "float32", ["rows", this.source.shape.width], state);
  }
}

export function decoderAt(source: Source, file: Weights, quant: Quant): Decoder {
  return new Decoder(source, (graph) => new Layers(graph, file, quant));
}

/** The whole graph: packed tokens with their positions in, logits for the chosen rows out. */
function buildDecoder(source: Source, file: Weights, quant: Quant): GraphProto {
  const decoder = decoderAt(source, file, quant);
  decoder.head(decoder.blocks(decoder.fromTokens(), [0, source.shape.layers]).at(-1)!);
  return decoder.graph.proto;
}

export function wholeModel(checkpoint: Checkpoint, quant: Quant): Recipe {
  return {
    label: quant,
    checkpoint,
    files: (source, weights) => ({
      "model.onnx": encodeModel(buildDecoder(source, weights, quant)),
    }),
  };
}
