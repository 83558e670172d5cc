/**
 * llguidance's C API, in the WASM build that `transformers-llguidance` ships. That package's own
 * wrapper is not used: it builds a token trie for every parser, and has no rollback or bit masks.
 */
import { createHash, getRandomValues } from "node:crypto";
import { readFileSync } from "node:fs";

/** Pointers are addresses in `memory`. A function that returns a status gives -1 for an error. */
export interface Exports {
  memory: WebAssembly.Memory;
  __wbindgen_malloc(size: number, alignment: number): number;
  __wbindgen_free(address: number, size: number, alignment: number): void;
  llg_new_tokenizer(init: number, error: number, errorSize: number): number;
  llg_constraint_init_set_defaults(init: number, tokenizer: number): void;
  llg_new_matcher(init: number, type: number, grammar: number): number;
  llg_matcher_get_error(matcher: number): number;
  llg_matcher_compute_mask_into(matcher: number, mask: number, maskBytes: number): number;
  llg_matcher_consume_token(matcher: number, token: number): number;
  llg_matcher_rollback(matcher: number, tokens: number): number;
}

/**
 * The layouts here and in `image.ts` are those of one build, so any other is refused. After an
 * upgrade, `test/gpu-backend/grammar.test.ts` shows whether they still hold.
 */
const BUILD = {
  file: "llguidance_wasm-CEWXsDEr.js",
  sha256: "214710605a02acfdf55c805a5395a40dc8667eae9c672cfb7afd806e252de443",
};
/** The build's mutable static variables, among which is its allocator's state. */
export const STATICS = { start: 1_581_056, end: 1_585_152 };
export const PAGE_BYTES = 65_536;

export function loadModule(): WebAssembly.Module {
  const script = readFileSync(new URL(BUILD.file, import.meta.resolve("transformers-llguidance")));
  const bytes = Buffer.from(/;base64,([^"]*)/.exec(script.toString("latin1"))?.[1] ?? "", "base64");
  if (createHash("sha256").update(bytes).digest("hex") !== BUILD.sha256)
    throw new Error("transformers-llguidance is not the version that package.json pins.");
  return new WebAssembly.Module(bytes);
}

/** One instance of the module, with helpers for its memory. */
export class Instance {
  readonly api: Exports;

  constructor(module: WebAssembly.Module) {
    const provided: Record<string, (...args: number[]) => unknown> = {
      // Only its statistics read the clock.
      now: () => 0,
      __wbg_getRandomValues_1c61fac11405ffdc: (address, size) =>
        getRandomValues(this.view(address, size)),
    };
    const imports: Record<string, WebAssembly.ModuleImports> = {};
    for (const { module: from, name } of WebAssembly.Module.imports(module)) {
      const unexpected = (): never => {
        throw new Error(`llguidance called ${name}, which only its JavaScript wrapper provides.`);
      };
      imports[from] = { ...imports[from], [name]: provided[name] ?? unexpected };
    }
    this.api = new WebAssembly.Instance(module, imports).exports as unknown as Exports;
  }

  get memoryBytes(): number {
    return this.api.memory.buffer.byteLength;
  }

  /** The view is good until the memory grows. */
  view(address: number, size: number): Uint8Array<ArrayBuffer> {
    return new Uint8Array(this.api.memory.buffer, address, size);
  }

  allocate(size: number): number {
    return this.api.__wbindgen_malloc(size, 8) >>> 0;
  }

  free(address: number, size: number): void {
    this.api.__wbindgen_free(address, size, 8);
  }

  /** Copies data into a new allocation, and returns its address. */
  write({ buffer, byteOffset, byteLength }: ArrayBufferView): number {
    const address = this.allocate(byteLength);
    this.view(address, byteLength).set(new Uint8Array(buffer, byteOffset, byteLength));
    return address;
  }

  writeString(text: string): number {
    return this.write(Buffer.from(`${text}\0`));
  }

  readString(address: number): string {
    const memory = Buffer.from(this.api.memory.buffer);
    return memory.toString("utf8", address, memory.indexOf(0, address));
  }
}
