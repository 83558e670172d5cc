/** Reads llama.cpp's log while it creates a model or a context. */
import { sum } from "../../../../core/util/statistics.ts";
import { type Pointer, withLog } from "./library.ts";

export interface Created {
  pointer: Pointer;
  warnings: string[];
  /** The size of the KV caches and recurrent states that it made. No C call reports this. */
  cacheBytes: number;
}

const LEVEL = { warning: 3, error: 4 };
/** The line with which a KV cache or a recurrent state reports its size, even if it is not allocated. */
const CACHE_SIZE = /^llama_(?:kv_cache|memory)\w*: size = +([\d.]+) MiB/;
/** DeepSeek V4's compressor states report a size only if allocated, so it is taken from their shape. */
const COMPRESSOR_SHAPE = /state = (\d+) x (\d+), streams = (\d+), rs_seq = (\d+), layers = (\d+)/;
/** Half of the last digit of a logged size. It is added, so that no size is understated. */
const ROUNDING_MB = 0.005;

/** Runs a call that returns null on failure. If it fails, throws `failure` and the logged reason. */
export function create(failure: string, call: () => Pointer | null): Created {
  const lines: { level: number; text: string }[] = [];
  const pointer = withLog((level, text) => void lines.push({ level, text }), call);
  const messagesAt = (level: number): string[] =>
    lines.flatMap((line) => (line.level === level && line.text.replace(/^\w+: /, "").trim()) || []);
  if (!pointer) {
    const reason = messagesAt(LEVEL.error).slice(0, 2).join("; ");
    throw new Error(`${failure} llama.cpp says: ${reason || "nothing"}`);
  }
  const cacheBytes = sum(lines.map(({ text }) => parseCacheBytes(text)));
  return { pointer, warnings: messagesAt(LEVEL.warning), cacheBytes };
}

function parseCacheBytes(line: string): number {
  const size = CACHE_SIZE.exec(line);
  if (size) return (Number(size[1]) + ROUNDING_MB) * 2 ** 20;
  const shape = COMPRESSOR_SHAPE.exec(line)?.slice(1).map(Number);
  if (!shape) return 0;
  const [rows, width, streams, snapshots, layers] = shape;
  // Each entry is a value and a score, in f32.
  return 8 * rows! * width! * streams! * (1 + snapshots!) * layers!;
}
