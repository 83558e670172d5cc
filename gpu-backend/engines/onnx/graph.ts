import type { Attribute, ElementType, GraphProto, Initializer, Port } from "./protobuf.ts";

/** The name of a tensor in a graph. */
export type Value = string;

type Attributes = Record<string, Attribute>;

/** Builds an ONNX graph. Each call adds an operator, and returns the name of its output. */
export class Graph {
  readonly proto: GraphProto;
  #count = 0;

  constructor(name: string) {
    this.proto = { name, nodes: [], initializers: [], inputs: [], outputs: [] };
  }

  /** A graph to nest in this one. It may use this graph's values. */
  subgraph(): Graph {
    return new Graph(this.fresh());
  }

  fresh(): Value {
    return `${this.proto.name}.${this.#count++}`;
  }

  input(name: string, type: ElementType, dims: Port["dims"]): Value {
    this.proto.inputs.push({ name, type, dims });
    return name;
  }

  output(name: string, type: ElementType, dims: Port["dims"], value: Value): void {
    this.proto.nodes.push({
      operator: "Identity",
      inputs: [value],
      outputs: [name],
      attributes: {},
    });
    this.proto.outputs.push({ name, type, dims });
  }

  op(operator: string, inputs: Value[], attributes: Attributes = {}): Value {
    return this.opWithOutputs(1, operator, inputs, attributes)[0]!;
  }

  opWithOutputs(count: number, operator: string, inputs: Value[], attributes: Attributes): Value[] {
    const outputs = Array.from({ length: count }, () => this.fresh());
    this.proto.nodes.push({ operator, inputs, outputs, attributes });
    return outputs;
  }

  constant(type: ElementType, dims: number[], data: Initializer["data"]): Value {
    const name = this.fresh();
    this.proto.initializers.push({ name, type, dims, data });
    return name;
  }

  ints(...values: number[]): Value {
    const bytes = new Uint8Array(BigInt64Array.from(values, BigInt).buffer);
    return this.constant("int64", [values.length], bytes);
  }

  floats(...values: number[]): Value {
    const bytes = new Uint8Array(Float32Array.from(values).buffer);
    return this.constant("float32", [values.length], bytes);
  }

  toFloat(value: Value): Value {
    return this.op("Cast", [value], { to: 1 });
  }

  reshape(value: Value, ...dims: number[]): Value {
    return this.op("Reshape", [value, this.ints(...dims)]);
  }

  split<const T extends number[]>(value: Value, ...sizes: T): { [K in keyof T]: Value } {
    const inputs = [value, this.ints(...sizes)];
    return this.opWithOutputs(sizes.length, "Split", inputs, { axis: -1 }) as never;
  }
}
