/** A llama.cpp context: one unified KV cache, whose cells each belong to a set of sequence ids. */
import { addressOf, library, orExplain, type Pointer, viewMemory } from "./library.ts";
import type { CONTEXT_PARAMS, Fields } from "./structs.ts";

export interface Row {
  token: number;
  position: number;
  /** The row's KV cell is added to all of these sequences. It attends to the first one's cells. */
  ids: number[];
  wantsLogits: boolean;
}

/** What the engine needs of a context. */
export interface Memory {
  /** Runs a pass, and returns the requested rows of logits. They are valid until the next call. */
  decode(rows: readonly Row[]): Float32Array;
  share(source: number, target: number, length: number): void;
  truncate(id: number, length: number): void;
}

const TO_END = -1;
const DECODE_FAILURES: Record<number, string | undefined> = {
  1: "the KV cache is full",
  [-1]: "the batch is not valid",
  [-2]: "it ran out of memory",
};

export class Context implements Memory, Disposable {
  readonly #llama = library();
  readonly #pointer: Pointer;
  readonly #memory: Pointer;
  readonly #vocabSize: number;

  /** `failure` is the start of the error message if the context cannot be created. */
  constructor(model: Pointer, params: Fields<typeof CONTEXT_PARAMS>, failure: string) {
    const llama = this.#llama;
    const all = { ...llama.llama_context_default_params(), ...params, kv_unified: true };
    this.#pointer = orExplain(failure, () => llama.llama_init_from_model(model, all));
    this.#memory = llama.llama_get_memory(this.#pointer);
    this.#vocabSize = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(model));
  }

  /** False for a model that only makes embeddings. */
  get hasMemory(): boolean {
    return Boolean(this.#memory);
  }

  decode(rows: readonly Row[]): Float32Array {
    const ids = Int32Array.from(rows.flatMap((row) => row.ids));
    let address = addressOf(ids);
    const idLists = BigUint64Array.from(rows, (row) => {
      const start = address;
      address += BigInt(row.ids.length * ids.BYTES_PER_ELEMENT);
      return start;
    });
    const status: number = this.#llama.llama_decode(this.#pointer, {
      n_tokens: rows.length,
      token: Int32Array.from(rows, (row) => row.token),
      embd: null,
      pos: Int32Array.from(rows, (row) => row.position),
      n_seq_id: Int32Array.from(rows, (row) => row.ids.length),
      seq_id: idLists,
      logits: Int8Array.from(rows, (row) => Number(row.wantsLogits)),
      // Not a field of the struct. It keeps the array from being collected while C uses its
      // address.
      ids,
    });
    if (status !== 0)
      throw new Error(`llama.cpp failed a pass: ${DECODE_FAILURES[status] ?? `code ${status}`}.`);

    // llama_decode returns before a GPU has finished, so wait: step times must include that work.
    this.#llama.llama_synchronize(this.#pointer);
    const floats = rows.filter((row) => row.wantsLogits).length * this.#vocabSize;
    if (floats === 0) return new Float32Array();
    return new Float32Array(viewMemory(this.#llama.llama_get_logits(this.#pointer), 4 * floats));
  }

  share(source: number, target: number, length: number): void {
    if (length > 0) this.#llama.llama_memory_seq_cp(this.#memory, source, target, 0, length);
  }

  truncate(id: number, length: number): void {
    if (!this.#llama.llama_memory_seq_rm(this.#memory, id, length, TO_END))
      throw new Error("This model's memory cannot be rolled back.");
  }

  stateBytes(id: number): number {
    return Number(this.#llama.llama_state_seq_get_size(this.#pointer, id));
  }

  [Symbol.dispose](): void {
    this.#llama.llama_free(this.#pointer);
  }
}
