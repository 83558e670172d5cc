/** Loads libllama, and declares the functions that we call. Every call blocks its thread. */
import type { TypeObject } from "koffi";
import { errorMessage } from "../../../../core/protocol/errors.ts";
import { koffi } from "../../ffi.ts";
import { LLAMA_VERSION, libraryPaths } from "../builds.ts";
import * as structs from "./structs.ts";

export type Pointer = bigint;

type TypeSpec = string | TypeObject;

const P = "void *";
const ERROR_LEVEL = 4;

const SIGNATURES = {
  base: {
    ggml_backend_dev_type: ["int", P],
    ggml_backend_dev_name: ["str", P],
    ggml_backend_dev_description: ["str", P],
    ggml_backend_dev_memory: ["void", P, P, P],
  },
  ggml: {
    ggml_backend_reg_by_name: [P, "str"],
    ggml_backend_load_all_from_path: ["void", "str"],
    ggml_backend_load: [P, "str"],
    ggml_backend_dev_count: ["size_t"],
    ggml_backend_dev_get: [P, "size_t"],
  },
  llama: {
    llama_version: ["str"],
    llama_log_set: ["void", P, P],
    llama_backend_init: ["void"],
    llama_model_default_params: [structs.modelParams],
    llama_context_default_params: [structs.contextParams],

    llama_model_load_from_file: [P, "str", structs.modelParams],
    llama_model_free: ["void", P],
    llama_model_meta_val_str: ["int32", P, "str", P, "size_t"],
    llama_model_chat_template: ["str", P, "str"],
    llama_model_n_ctx_train: ["int32", P],
    llama_model_n_layer: ["int32", P],
    llama_model_n_swa: ["int32", P],
    llama_model_is_recurrent: ["bool", P],
    llama_model_is_hybrid: ["bool", P],
    llama_model_is_diffusion: ["bool", P],
    llama_model_has_encoder: ["bool", P],
    llama_model_get_vocab: [P, P],

    llama_vocab_type: ["int", P],
    llama_vocab_n_tokens: ["int32", P],
    llama_vocab_get_attr: ["int", P, "int32"],
    llama_vocab_is_eog: ["bool", P, "int32"],
    llama_vocab_bos: ["int32", P],
    llama_vocab_eos: ["int32", P],
    llama_vocab_fim_pre: ["int32", P],
    llama_vocab_fim_suf: ["int32", P],
    llama_vocab_fim_mid: ["int32", P],
    llama_vocab_get_add_bos: ["bool", P],
    llama_vocab_get_suppress_tokens: [P, P, P],
    llama_token_to_piece: ["int32", P, "int32", P, "int32", "int32", "bool"],
    llama_tokenize: ["int32", P, P, "int32", P, "int32", "bool", "bool"],

    llama_init_from_model: [P, P, structs.contextParams],
    llama_free: ["void", P],
    llama_decode: ["int32", P, structs.batch],
    llama_synchronize: ["void", P],
    llama_get_logits: [P, P],
    llama_state_seq_get_size: ["size_t", P, "int32"],
    llama_get_memory: [P, P],
    llama_memory_seq_cp: ["void", P, "int32", "int32", "int32", "int32"],
    llama_memory_seq_rm: ["bool", P, "int32", "int32", "int32"],
  },
} satisfies Record<string, Record<string, [result: TypeSpec, ...parameters: TypeSpec[]]>>;

type Name = {
  [L in keyof typeof SIGNATURES]: keyof (typeof SIGNATURES)[L];
}[keyof typeof SIGNATURES];
// biome-ignore lint/suspicious/noExplicitAny: the signatures above say what each returns
export type Library = Record<Name, (...args: unknown[]) => any>;

const logCallback = koffi.pointer(koffi.proto("void", ["int", "str", P]));
let loaded: { library: Library; silence(): void } | undefined;

export function library(): Library {
  loaded ??= load();
  return loaded.library;
}

/**
 * Runs a call that returns null on failure, and throws with the reason from llama.cpp's log. The
 * log is global to the process, so two threads must not call this at once.
 */
export function orExplain(failure: string, call: () => Pointer | null): Pointer {
  const errors: string[] = [];
  const listen = (level: number, line: string): void => {
    if (level === ERROR_LEVEL) errors.push(line.replace(/^\w+: /, "").trim());
  };
  const callback = koffi.register(listen, logCallback);
  try {
    library().llama_log_set(callback, null);
    const result = call();
    if (result) return result;
    throw new Error(`${failure} llama.cpp says: ${errors.slice(0, 2).join("; ") || "nothing"}`);
  } finally {
    loaded!.silence();
    koffi.unregister(callback);
  }
}

/** Whether the system has a shared library, such as a GPU's driver. */
export function hasSystemLibrary(name: string): boolean {
  try {
    koffi.load(name);
    return true;
  } catch {
    return false;
  }
}

/** Returns a view of memory that the library owns, without copying it. */
export function viewMemory(pointer: Pointer, bytes: number): ArrayBuffer {
  return koffi.view(pointer, bytes);
}

/** Returns an array's address, which is valid only while the caller holds on to the array. */
export function addressOf(array: ArrayBufferView): Pointer {
  return koffi.address(array);
}

function load(): NonNullable<typeof loaded> {
  const paths = libraryPaths();
  const library = {} as Library;
  let doNothing: unknown;
  try {
    for (const [file, signatures] of Object.entries(SIGNATURES)) {
      const handle = koffi.load(paths[file as keyof typeof SIGNATURES]);
      for (const [name, [result, ...parameters]] of Object.entries(signatures))
        library[name as Name] = handle.func(name, result!, parameters);
      if (file === "llama") doNothing = handle.symbol("llama_max_devices");
    }
  } catch (error) {
    throw new Error(`llama.cpp cannot be loaded from ${paths.folder}: ${errorMessage(error)}`);
  }
  checkVersion(library.llama_version());
  structs.checkLayout(structs.MODEL_PARAMS, library.llama_model_default_params());
  structs.checkLayout(structs.CONTEXT_PARAMS, library.llama_context_default_params());

  // Any thread may log, and a JavaScript callback would block it until our thread is free. So the
  // log is discarded by giving it a C function that only returns a constant.
  const silence = (): void => library.llama_log_set(doNothing, null);
  silence();
  library.llama_backend_init();
  return { library, silence };
}

export function checkVersion(version: string): void {
  if (version.replace(/-dev$/, "") === LLAMA_VERSION) return;
  throw new Error(`Outrider needs llama.cpp ${LLAMA_VERSION}, and found ${version}.`);
}
