/** The few ONNX messages that our graphs use. Field numbers are those of onnx.proto. */

import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import type { Extent } from "../../model-files/weights-file.ts";

const ELEMENT_TYPES = { float32: 1, uint8: 2, int32: 6, int64: 7, bool: 9 } as const;
export type ElementType = keyof typeof ELEMENT_TYPES;

/** Where a tensor's bytes lie in the weights file. */

export interface Initializer {
  name: string;
  type: ElementType;
  dims: number[];
  data: Uint8Array | Extent;
}

export interface Port {
  name: string;
  type: ElementType;
  /** A string names a dimension that varies from run to run. */
  dims: (number | string)[];
}

export type Attribute = number | number[] | { float: number } | GraphProto;

export interface Node {
  /** An operator's name; one of ONNX Runtime's own starts with "com.microsoft.". */
  operator: string;
  inputs: string[];
  outputs: string[];
  attributes: Record<string, Attribute>;
}

export interface GraphProto {
  name: string;
  nodes: Node[];
  initializers: Initializer[];
  inputs: Port[];
  outputs: Port[];
}

type Field = [number: number, value: number | string | Uint8Array | { float: number }];

function message(...fields: Field[]): Uint8Array {
  const writer = new BinaryWriter();
  for (const [number, value] of fields) {
    if (typeof value === "number") writer.tag(number, WireType.Varint).int64(value);
    else if (typeof value === "string") writer.tag(number, WireType.LengthDelimited).string(value);
    else if ("float" in value) writer.tag(number, WireType.Bit32).float(value.float);
    else writer.tag(number, WireType.LengthDelimited).bytes(value);
  }
  return writer.finish();
}

const repeated = (number: number, values: Field[1][]): Field[] => values.map((v) => [number, v]);

export function encodeModel(graph: GraphProto): Uint8Array {
  const opsets = [message([1, ""], [2, 23]), message([1, "com.microsoft"], [2, 1])];
  return message([1, 10], [2, "outrider"], [7, encodeGraph(graph)], ...repeated(8, opsets));
}

function encodeGraph(graph: GraphProto): Uint8Array {
  return message(
    ...repeated(1, graph.nodes.map(encodeNode)),
    [2, graph.name],
    ...repeated(5, graph.initializers.map(encodeInitializer)),
    ...repeated(11, graph.inputs.map(encodePort)),
    ...repeated(12, graph.outputs.map(encodePort)),
  );
}

function encodeNode({ operator, inputs, outputs, attributes }: Node): Uint8Array {
  const dot = operator.lastIndexOf(".");
  return message(
    ...repeated(1, inputs),
    ...repeated(2, outputs),
    [4, operator.slice(dot + 1)],
    ...repeated(5, Object.entries(attributes).map(encodeAttribute)),
    [7, operator.slice(0, Math.max(0, dot))],
  );
}

function encodeAttribute([name, value]: [string, Attribute]): Uint8Array {
  if (typeof value === "number") return message([1, name], [3, value], [20, 2]);
  if (Array.isArray(value)) return message([1, name], ...repeated(8, value), [20, 7]);
  if ("float" in value) return message([1, name], [2, value], [20, 1]);
  return message([1, name], [6, encodeGraph(value)], [20, 5]);
}

function encodeInitializer({ name, type, dims, data }: Initializer): Uint8Array {
  const header: Field[] = [...repeated(1, dims), [2, ELEMENT_TYPES[type]], [8, name]];
  if (data instanceof Uint8Array) return message(...header, [9, data]);
  const entries = Object.entries({ location: data.file, offset: data.offset, length: data.length });
  const external = entries.map(([key, value]) => message([1, key], [2, String(value)]));
  return message(...header, ...repeated(13, external), [14, 1]);
}

function encodePort({ name, type, dims }: Port): Uint8Array {
  const sizes = dims.map((dim) => message(typeof dim === "number" ? [1, dim] : [2, dim]));
  const tensor = message([1, ELEMENT_TYPES[type]], [2, message(...repeated(1, sizes))]);
  return message([1, name], [2, message([1, tensor])]);
}
