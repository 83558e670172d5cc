/** One instance of the drafter's module. Segments, sequences and sorts all share its memory. */

type Address = number;
type Pass = (sort: Address, from: number, to: number) => void;

export interface Kernel {
  allocate(bytes: number): Address;
  free(address: Address): void;

  createStore(): Address;
  clearStore(store: Address): void;
  addSegment(store: Address, text: Address, length: number, cache: Address, slots: number): void;
  freeStore(store: Address): void;

  createSequence(store: Address, seed: number, choice: number, temperature: number): Address;
  freeSequence(sequence: Address): void;
  reserve(sequence: Address, tokens: number): void;
  addInput(sequence: Address, token: number): void;
  commit(sequence: Address, token: number, learns: boolean): void;
  hint(sequence: Address, rank: number, token: number, probability: number): void;
  draft(sequence: Address, maxNodes: number, minChance: number, minNodes: number): number;
  occurrences(sequence: Address, order: number): number;
  draftAddress(): Address;
  weightsAddress(sequence: Address): Address;
  weightsBytes(): number;

  findBuckets(sort: Address, ends: boolean): void;
  clearFrom(sort: Address, start: number): void;
  packNames(sort: Address): void;
  classify: Pass;
  placeValleys: Pass;
  induceLarge: Pass;
  induceSmall: Pass;
  collectValleys: Pass;
  nameValleys: Pass;
  invertNames: Pass;
  listValleys: Pass;
  locateValleys: Pass;
  placeSortedValleys: Pass;
  narrow: Pass;
}

const PAGE_BYTES = 65_536;

export class HeapFullError extends Error {
  constructor() {
    super("The drafter's memory is full.");
    this.name = "HeapFullError";
  }
}

export class Heap {
  readonly #module: WebAssembly.Module;
  #kernel!: Kernel;
  #memory!: WebAssembly.Memory;

  constructor(module: WebAssembly.Module, maxBytes = 2 ** 30) {
    this.#module = module;
    this.reset(maxBytes);
  }

  get kernel(): Kernel {
    return this.#kernel;
  }

  /** Starts again with empty memory, and gives the old back. No earlier address may be used after. */
  reset(maxBytes: number): void {
    const maximum = Math.floor(maxBytes / PAGE_BYTES);
    this.#memory = new WebAssembly.Memory({ initial: 1, maximum });
    const instance = new WebAssembly.Instance(this.#module, { env: { memory: this.#memory } });
    this.#kernel = instance.exports as unknown as Kernel;
  }

  /** The memory taken from the runtime. It never shrinks, but freed parts are used again. */
  get size(): number {
    return this.#memory.buffer.byteLength;
  }

  /** Runs a call that allocates. The allocator traps when it is full, before it changes anything. */
  allocating<T>(call: (kernel: Kernel) => T): T {
    try {
      return call(this.kernel);
    } catch (error) {
      throw error instanceof WebAssembly.RuntimeError ? new HeapFullError() : error;
    }
  }

  allocate(bytes: number): Address {
    return this.allocating((kernel) => kernel.allocate(bytes));
  }

  // A view lasts only until the next allocation, which may move the memory.
  bytes(address: Address, length: number): Uint8Array {
    return new Uint8Array(this.#memory.buffer, address, length);
  }

  ints(address: Address, length: number): Int32Array {
    return new Int32Array(this.#memory.buffer, address, length);
  }

  floats(address: Address, length: number): Float32Array {
    return new Float32Array(this.#memory.buffer, address, length);
  }
}
