/** A llama.cpp context: the passes of one model, and the KV cache and state of its sequence ids. */
import { getAddress, library, type Pointer, viewMemory } from "./library.ts";
import { create } from "./log.ts";
import type { CONTEXT_PARAMS, Fields } from "./structs.ts";

export interface Row {
  token: number;
  position: number;
  /** The row's KV cell is added to all of these sequences. It attends to the first one's cells. */
  ids: number[];
  wantsLogits: boolean;
  /** For an MTP head: the hidden state of the position before. */
  previousHidden?: Float32Array;
}

/** `local` is the recurrent state and the window's cells, without the cells of full attention. */
export type StateScope = "whole" | "local";

const STATE_FLAGS = { whole: 0, local: 1 };
const TO_END = -1;
const DECODE_FAILURES: Record<number, string | undefined> = {
  1: "the KV cache is full",
  [-1]: "the batch is not valid",
  [-2]: "it ran out of memory",
};

export class Context implements Disposable {
  readonly warnings: string[];
  readonly cacheBytes: number;
  readonly vocabSize: number;
  readonly hiddenSize: number;
  readonly #llama = library();
  readonly #pointer: Pointer;
  readonly #memory: Pointer;

  /** `failure` is the start of the error message if the context cannot be created. */
  constructor(model: Pointer, params: Fields<typeof CONTEXT_PARAMS>, failure: string) {
    const llama = this.#llama;
    const all = { ...llama.llama_context_default_params(), ...params };
    const created = create(failure, () => llama.llama_init_from_model(model, all));
    this.#pointer = created.pointer;
    this.warnings = created.warnings;
    this.cacheBytes = created.cacheBytes;
    this.#memory = llama.llama_get_memory(this.#pointer);
    this.vocabSize = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(model));
    this.hiddenSize = llama.llama_model_n_embd_out(model);
  }

  /** False for a model that only makes embeddings. */
  get hasMemory(): boolean {
    return Boolean(this.#memory);
  }

  /** The most rows in one call of `decode`. llama.cpp aborts the process on more. */
  get batchRows(): number {
    return this.#llama.llama_n_batch(this.#pointer);
  }

  /** How many tokens a recurrent state can roll back. 0 if the architecture ignored `n_rs_seq`. */
  get rollbackDepth(): number {
    return this.#llama.llama_n_rs_seq(this.#pointer);
  }

  /** Runs a pass, and returns the requested rows of logits. They are valid until the next call. */
  decode(rows: readonly Row[]): Float32Array {
    const ids = Int32Array.from(rows.flatMap((row) => row.ids));
    let address = getAddress(ids);
    const idLists = BigUint64Array.from(rows, (row) => {
      const start = address;
      address += BigInt(row.ids.length * ids.BYTES_PER_ELEMENT);
      return start;
    });
    const status: number = this.#llama.llama_decode(this.#pointer, {
      n_tokens: rows.length,
      token: Int32Array.from(rows, (row) => row.token),
      embd: rows[0]!.previousHidden ? this.#packHidden(rows) : null,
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
    const floats = rows.filter((row) => row.wantsLogits).length * this.vocabSize;
    if (floats === 0) return new Float32Array();
    return new Float32Array(viewMemory(this.#llama.llama_get_logits(this.#pointer), 4 * floats));
  }

  /** Makes later passes output the hidden states that an MTP head reads. */
  outputHidden(rows: "all" | "with logits"): void {
    this.#llama.llama_set_embeddings_nextn(this.#pointer, true, rows === "with logits");
  }

  /** Copies the first `count` hidden states of the last pass. */
  readHidden(count: number): Float32Array[] {
    const size = this.hiddenSize;
    const pointer = this.#llama.llama_get_embeddings_nextn(this.#pointer);
    const all = new Float32Array(viewMemory(pointer, 4 * count * size));
    return Array.from({ length: count }, (_, row) => all.slice(row * size, (row + 1) * size));
  }

  /** Adds `target` to the cells of `source` at positions from `start` up to `end`. */
  share(source: number, target: number, start = 0, end = TO_END): void {
    this.#llama.llama_memory_seq_cp(this.#memory, source, target, start, end);
  }

  /** Returns false, and changes nothing, if a recurrent state cannot roll back that far. */
  truncate(id: number, length: number): boolean {
    return this.#llama.llama_memory_seq_rm(this.#memory, id, length, TO_END);
  }

  saveState(id: number, scope: StateScope): Buffer {
    const [llama, context, flags] = [this.#llama, this.#pointer, STATE_FLAGS[scope]];
    const state = Buffer.allocUnsafe(
      Number(llama.llama_state_seq_get_size_ext(context, id, flags)),
    );
    if (llama.llama_state_seq_get_data_ext(context, state, state.length, id, flags)) return state;
    throw new Error("llama.cpp could not read a sequence's state.");
  }

  /** Replaces what `id` holds in that scope. The state may have been saved from any id. */
  restoreState(id: number, scope: StateScope, state: Buffer): void {
    const flags = STATE_FLAGS[scope];
    if (!this.#llama.llama_state_seq_set_data_ext(this.#pointer, state, state.length, id, flags))
      throw new Error("llama.cpp could not restore a sequence's state.");
  }

  [Symbol.dispose](): void {
    this.#llama.llama_free(this.#pointer);
  }

  #packHidden(rows: readonly Row[]): Float32Array {
    const packed = new Float32Array(rows.length * this.hiddenSize);
    for (const [i, row] of rows.entries()) packed.set(row.previousHidden!, i * this.hiddenSize);
    return packed;
  }
}
