/** The memory of KV pages, as kernels/kv-pages.h lays it out. */
import type { Architecture } from "../../model-files/architecture.ts";
import type { Arena } from "./arena.ts";
import { FORMATS, type KvPages, PANEL, roundUp } from "./bindings.ts";

export type KvFormat = "F32" | "F16";

export function kvBytesPerToken(shape: Architecture, format: KvFormat): number {
  const { layers, kvHeads, headSize } = shape;
  return 2 * layers * kvHeads * roundUp(headSize, PANEL) * (format === "F32" ? 4 : 2);
}

export function allocatePages(
  arena: Arena,
  shape: Architecture,
  format: KvFormat,
  pages: number,
): KvPages {
  // The kernels number slots in 32 bits.
  if (pages * PANEL >= 2 ** 30) throw new Error("The KV cache is too large. Lower --kv-cache-mb.");
  const { layers, kvHeads, headSize } = shape;
  const data = arena.allocate(pages * PANEL * kvBytesPerToken(shape, format));
  return { data, format: FORMATS[format], layers, kvHeads, headSize, pages };
}
