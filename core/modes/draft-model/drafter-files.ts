/** The files of a draft model, as a backend serves them. docs/formats.md describes them. */
import { z } from "zod";
import type { ModelInfo } from "../../protocol/frames.ts";
import { tokenList } from "../../protocol/generation.ts";

export const DRAFTER_FILES_VERSION = 1;
/** The ONNX Runtime whose WASM files a backend serves to devices. A test keeps it true. */
export const RUNTIME_FOLDER = "onnxruntime-web-1.31.1";

const size = z.int().positive();

export const manifest = z.object({
  version: z.literal(DRAFTER_FILES_VERSION, "these files need a newer Outrider"),
  layers: size,
  width: size,
  heads: size,
  kvHeads: size,
  headSize: size,
  /** The most positions that the model knows, and the most cells that a sequence should hold. */
  contextLength: size,
  window: size,
  /** The length of a row of logits, and the token in each place of it, if it is trimmed. */
  logits: size,
  tokens: tokenList.optional(),
  /** Whether the embedding is trimmed likewise. One more row then stands for all other tokens. */
  isEmbeddingTrimmed: z.boolean(),
  /** Multiplications for one row: in the layers, and in the head. */
  layerWork: size,
  headWork: size,
});

export type Manifest = z.infer<typeof manifest>;
export type ReadFile = (name: string) => Promise<Uint8Array>;

const MB = 2 ** 20;
/** Of an isolate's 128 MB, a draft model may take this much, with its runtime and its caches. */
export const EDGE_MODEL_BYTES = 64 * MB;
export const EDGE_WINDOW = 192;
const EDGE_CACHE_BYTES = 8 * MB;
/** Measured: ONNX Runtime's own memory, and what it takes for each byte of weights as it packs them. */
const [RUNTIME_BYTES, BYTES_PER_WEIGHT] = [20 * MB, 1.5];

export async function readManifest(read: ReadFile): Promise<Manifest> {
  const result = manifest.safeParse(JSON.parse(new TextDecoder().decode(await read("model.json"))));
  if (result.success) return result.data;
  throw new Error(`The draft model cannot be used: ${result.error.issues[0]!.message}.`);
}

/** How many sequences can have a cache at the edge at once. */
export function countEdgeCaches(shape: Manifest): number {
  return Math.max(1, Math.floor(EDGE_CACHE_BYTES / sequenceCacheBytes(shape)));
}

export function edgeModelBytes(shape: Manifest, weightBytes: number): number {
  const cacheBytes = countEdgeCaches(shape) * sequenceCacheBytes(shape);
  return Math.ceil(RUNTIME_BYTES + BYTES_PER_WEIGHT * weightBytes + cacheBytes);
}

/** Why the edge cannot run a target's draft model, if it cannot. */
export function whyNotAtEdge({ drafter }: ModelInfo): string | undefined {
  if (!drafter) return "This model has no draft model: start its backends with --draft-model.";
  if (drafter.edgeBytes <= EDGE_MODEL_BYTES) return undefined;
  return (
    `${drafter.id} needs ${Math.ceil(drafter.edgeBytes / MB)} MB, and the edge has ` +
    `${EDGE_MODEL_BYTES / MB} MB for a draft model, so it runs on devices only. ` +
    "`outrider fit` makes a smaller one."
  );
}

function sequenceCacheBytes({ layers, kvHeads, headSize }: Manifest): number {
  return EDGE_WINDOW * 2 * layers * kvHeads * headSize * Float32Array.BYTES_PER_ELEMENT;
}
