/** Native memory that is freed all at once. Views of it must not be used after that. */
import { koffi } from "../ffi.ts";
import type { Kernels, Pointer } from "./bindings.ts";

/** Memory that the kernels know by its address, and TypeScript by a view. */
export interface Shared<View> {
  address: Pointer;
  view: View;
}

interface ViewType<View> {
  new (buffer: ArrayBuffer): View;
  BYTES_PER_ELEMENT: number;
}

export class Arena implements Disposable {
  readonly #kernels: Kernels;
  readonly #blocks: [address: Pointer, bytes: number][] = [];

  constructor(kernels: Kernels) {
    this.#kernels = kernels;
  }

  /** Zeroed. Unless it `isDense`, only the pages that are touched become resident. */
  allocate(bytes: number, isDense = false): Pointer {
    const address = Number.isSafeInteger(bytes) ? this.#kernels.allocate(bytes, isDense) : null;
    if (!address)
      throw new Error(`The engine could not allocate ${Math.ceil(bytes / 2 ** 20)} MB.`);
    this.#blocks.push([address, bytes]);
    return address;
  }

  share<View>(Type: ViewType<View>, length: number): Shared<View> {
    const bytes = length * Type.BYTES_PER_ELEMENT;
    const address = this.allocate(bytes);
    return { address, view: new Type(koffi.view(address, bytes)) };
  }

  [Symbol.dispose](): void {
    for (const [address, bytes] of this.#blocks.splice(0)) this.#kernels.free(address, bytes);
  }
}
