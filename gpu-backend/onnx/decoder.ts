import type { Architecture } from "../model/architecture.ts";
import type { Safetensors } from "../model/safetensors.ts";
import { TreeAttention } from "./attention.ts";
import { gpt2 } from "./gpt2.ts";
import { Graph, type Value } from "./graph.ts";
import { Layers, type Quant, type Stored } from "./layers.ts";
import { llama } from "./llama.ts";
import type { GraphProto } from "./protobuf.ts";
import type { WeightsFile } from "./weights-file.ts";

/** What a family of models builds with. */
export interface Parts {
  graph: Graph;
  layers: Layers;
  attention: TreeAttention;
  tensors: Safetensors;
  positions: Value;
}

/** What differs between families. Every state is [rows, width]. */
export interface Family {
  embedding: Stored;
  embed(tokens: Value): Value;
  block(state: Value, index: number): Value;
  finalNorm(state: Value): Value;
}

/** The whole graph: packed tokens with their positions in, logits for the chosen rows out. */
export function buildDecoder(
  shape: Architecture,
  tensors: Safetensors,
  file: WeightsFile,
  quant: Quant,
): GraphProto {
  const graph = new Graph("g");
  const tokens = graph.input("tokens", "int32", ["rows"]);
  const positions = graph.input("positions", "int32", ["rows"]);
  const logitRows = graph.input("logit_rows", "int32", ["wanted"]);
  const layers = new Layers(graph, file, quant);
  const attention = new TreeAttention(graph, shape);
  const parts = { graph, layers, attention, tensors, positions };
  const family = shape.family === "gpt2" ? gpt2(shape, parts) : llama(shape, parts);

  let state = family.embed(tokens);
  for (let index = 0; index < shape.layers; index++) state = family.block(state, index);
  attention.finish();

  const head = shape.tiedEmbeddings
    ? family.embedding
    : layers.table(tensors.get("lm_head.weight", shape.vocabSize, shape.width));
  const wanted = family.finalNorm(graph.op("Gather", [state, logitRows]));
  // GPT-2's last state has a few huge values, beside which 8 bits leave little of the others.
  const logits =
    shape.family === "gpt2" ? layers.preciseLinear(wanted, head) : layers.linear(wanted, head);
  graph.output("logits", "float32", ["wanted", shape.vocabSize], logits);
  return graph.proto;
}
