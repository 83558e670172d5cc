/** Loads libllama, and declares the functions that we call. Every call blocks its thread. */
import type { TypeObject } from "koffi";
import { errorMessage } from "../../../../core/protocol/errors.ts";
import { koffi } from "../../ffi.ts";
import { LLAMA_VERSION, libraryPaths } from "../builds.ts";
import * as structs from "./structs.ts";

export type Pointer = bigint;

type TypeSpec = string | TypeObject;

const P = "void *";

const SIGNATURES = {
  base: {
    ggml_backend_dev_type: ["int", P],
    ggml_backend_dev_name: ["str", P],
    ggml_backend_dev_description: ["str", P],
    ggml_backend_dev_memory: ["void", P, P, P],

    gguf_init_from_file: [P, "str", structs.ggufParams],
    gguf_free: ["void", P],
    gguf_get_n_tensors: ["int64", P],
    gguf_get_tensor_name: ["str", P, "int64"],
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
    llama_model_n_layer_nextn: ["int32", P],
    llama_model_n_embd_out: ["int32", P],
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
    llama_n_batch: ["uint32", P],
    llama_n_rs_seq: ["uint32", P],
    llama_state_seq_get_size_ext: ["size_t", P, "int32", "uint32"],
    llama_state_seq_get_data_ext: ["size_t", P, P, "size_t", "int32", "uint32"],
    llama_state_seq_set_data_ext: ["size_t", P, P, "size_t", "int32", "uint32"],
    llama_get_memory: [P, P],
    llama_memory_seq_cp: ["void", P, "int32", "int32", "int32", "int32"],
    llama_memory_seq_rm: ["bool", P, "int32", "int32", "int32"],
  },
} satisfies Record<string, Record<string, [result: TypeSpec, ...parameters: TypeSpec[]]>>;

/** The calls of src/llama-ext.h, which are exported under C++ names: MSVC's, or the Itanium ABI's. */
const CPP_SIGNATURES = {
  llama_set_embeddings_nextn: {
    itanium: "_Z26llama_set_embeddings_nextnP13llama_contextbb",
    msvc: "?llama_set_embeddings_nextn@@YAXPEAUllama_context@@_N1@Z",
    result: "void",
    parameters: [P, "bool", "bool"],
  },
  llama_get_embeddings_nextn: {
    itanium: "_Z26llama_get_embeddings_nextnP13llama_context",
    msvc: "?llama_get_embeddings_nextn@@YAPEAMPEAUllama_context@@@Z",
    result: P,
    parameters: [P],
  },
};

type Name =
  | { [L in keyof typeof SIGNATURES]: keyof (typeof SIGNATURES)[L] }[keyof typeof SIGNATURES]
  | keyof typeof CPP_SIGNATURES;
// biome-ignore lint/suspicious/noExplicitAny: the signatures above say what each returns
export type Library = Record<Name, (...args: unknown[]) => any>;

const logCallback = koffi.pointer(koffi.proto("void", ["int", "str", P]));
let loaded: { library: Library; silence(): void } | undefined;

export function library(): Library {
  loaded ??= load();
  return loaded.library;
}

/**
 * Runs `call`, and passes llama.cpp's log to `listen` meanwhile. The log is global to the process,
 * so two threads must not do this at once. Never use it around a pass: a GPU backend may log from a
 * thread that ours is waiting for.
 */
export function withLog<T>(listen: (level: number, text: string) => void, call: () => T): T {
  const callback = koffi.register(listen, logCallback);
  try {
    library().llama_log_set(callback, null);
    return call();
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
export function getAddress(array: ArrayBufferView): Pointer {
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
      if (file !== "llama") continue;
      doNothing = handle.symbol("llama_max_devices");
      // Bound at the first call, so that a build without them can still run models with no head.
      for (const [name, { itanium, msvc, result, parameters }] of Object.entries(CPP_SIGNATURES)) {
        library[name as Name] = (...args) => {
          const symbol = process.platform === "win32" ? msvc : itanium;
          library[name as Name] = handle.func(symbol, result, parameters);
          return library[name as Name](...args);
        };
      }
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
