/** Loads the kernels, and declares kernels/kernels.h, which says what each field means. */
import type { TypeObject } from "koffi";
import { koffi } from "../ffi.ts";

export type Pointer = bigint;

/** The outputs in a panel of weights, and the tokens in a page of the KV cache. */
export const PANEL = 16;
/** The inputs that share a scale. Rows and matrices are padded to a multiple of it. */
export const BLOCK = 32;
export const TILE_ROWS = 6;
export const FORMATS = { F32: 0, F16: 1, BF16: 2, Q8: 3, Q4: 4 } as const;
export type Format = keyof typeof FORMATS;

export interface Weights {
  panels: Pointer;
  format: number;
  outputs: number;
  inputs: number;
}

export interface Activations {
  rows: Pointer;
  values: Pointer;
  codes: Pointer | null;
  scales: Pointer | null;
  width: number;
  stride: number;
}

export interface KvPages {
  data: Pointer;
  format: number;
  layers: number;
  kvHeads: number;
  headSize: number;
  pages: number;
}

/** The integers in one QueryTile, and in one QueryRun. */
export const TILE_FIELDS = 3;
export const RUN_FIELDS = 6;

const P = "void *";
const INT = "int32";
const weights = koffi.struct({ panels: P, format: INT, outputs: INT, inputs: INT });
const activations = koffi.struct({
  rows: P,
  values: P,
  codes: P,
  scales: P,
  width: INT,
  stride: INT,
});
const kvPages = koffi.struct({
  data: P,
  format: INT,
  layers: INT,
  kvHeads: INT,
  headSize: INT,
  pages: INT,
});

const OPERATIONS = {
  embedding: { table: weights, ids: P, output: activations, accumulate: "bool" },
  norm: {
    input: activations,
    gather: P,
    weight: P,
    bias: P,
    epsilon: "float",
    output: activations,
  },
  matmul: { input: activations, weights, bias: P, output: activations, accumulate: "bool" },
  activation: { input: activations, gated: "bool", output: activations },
  attention: {
    qkv: activations,
    heads: INT,
    queryNorm: P,
    keyNorm: P,
    epsilon: "float",
    rotations: P,
    layer: INT,
    cache: kvPages,
    staging: kvPages,
    pageTable: P,
    parents: P,
    depths: P,
    slots: P,
    tileCount: P,
    tiles: P,
    runs: P,
    output: activations,
  },
} satisfies Record<string, Record<string, string | TypeObject>>;

export type OperationName = keyof typeof OPERATIONS;
export type OperationFields<Name extends OperationName> = Record<
  keyof (typeof OPERATIONS)[Name],
  number | boolean | Pointer | null | Weights | Activations | KvPages
>;

/** Calls block their thread. Those that return null or false have run out of memory. */
export interface Kernels {
  instructionSet(): "avx512" | "avx2" | "neon" | "portable";
  runsOnThisCpu(): boolean;
  allocate(bytes: number, isDense: boolean): Pointer | null;
  free(memory: Pointer, bytes: number): void;
  createPool(threads: number): Pointer | null;
  freePool(pool: Pointer): void;
  createProgram(pool: Pointer, maxKeys: number, headSize: number): Pointer | null;
  freeProgram(program: Pointer): void;
  runProgram(program: Pointer): void;
  add: { [Name in OperationName]: (program: Pointer, fields: OperationFields<Name>) => boolean };
  copyTokens(from: KvPages, slots: Int32Array, to: KvPages, toSlots: Int32Array, n: number): void;
}

export function loadKernels(path: string): Kernels {
  const library = koffi.load(path);
  const bind = (name: string, result: string, ...parameters: (string | TypeObject)[]) =>
    library.func(`outrider_${name}`, result, parameters);
  const adders = Object.entries(OPERATIONS).map(([name, fields]) => [
    name,
    bind(`add_${name}`, "bool", P, koffi.pointer(koffi.struct(fields))),
  ]);
  const pages = koffi.pointer(kvPages);
  return {
    instructionSet: bind("instruction_set", "str"),
    runsOnThisCpu: bind("runs_on_this_cpu", "bool"),
    allocate: bind("allocate", P, "size_t", "bool"),
    free: bind("free", "void", P, "size_t"),
    createPool: bind("pool_create", P, INT),
    freePool: bind("pool_free", "void", P),
    createProgram: bind("program_create", P, P, INT, INT),
    freeProgram: bind("program_free", "void", P),
    runProgram: bind("program_run", "void", P),
    add: Object.fromEntries(adders),
    copyTokens: bind("copy_tokens", "void", pages, P, pages, P, INT),
  };
}

export function roundUp(count: number, multiple: number): number {
  return Math.ceil(count / multiple) * multiple;
}
