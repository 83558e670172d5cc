/** The `llama` engine on a tiny GGUF, and the same file as one plain llama.cpp sequence. */
import { installBuild } from "../../../gpu-backend/engines/llama-cpp/builds.ts";
import { findGpus } from "../../../gpu-backend/engines/llama-cpp/ffi/gpus.ts";
import { Model } from "../../../gpu-backend/engines/llama-cpp/ffi/model.ts";
import { openLlama } from "../../../gpu-backend/engines/llama-cpp/open-engine.ts";
import { range } from "../random.ts";

installBuild("base");
findGpus(undefined);

const DEFAULTS = { device: "cpu", kvType: "f32", threads: 1, maxRunning: 4, kvCacheMb: 64 };

/** The engine is closed when the test ends. */
export async function openGguf(t, path, flags = {}, strategy = undefined) {
  const options = { ...DEFAULTS, path, paths: [path], notices: [], ...flags };
  const opened = await openLlama(options, strategy);
  t.after(() => opened.engine.close());
  return opened;
}

/** Returns a function that gives the logits after each token, with none of the engine's code. */
export function openPlain(t, path) {
  const model = new Model(path, { n_gpu_layers: 0 });
  // MiniMax M3's sparse attention needs flash attention.
  const flash_attn_type = Number(model.facts().architecture === "minimax-m3");
  const params = { n_ctx: 1024, n_threads: 1, n_threads_batch: 1, type_k: 0, type_v: 0 };
  const context = model.openContext({ ...params, flash_attn_type }, "No context.");
  t.after(() => {
    context[Symbol.dispose]();
    model[Symbol.dispose]();
  });
  return (tokens) => {
    const rows = tokens.map((token, position) => ({
      token,
      position,
      ids: [0],
      wantsLogits: true,
    }));
    const [logits, size] = [context.decode(rows), context.vocabSize];
    context.truncate(0, 0);
    return range(tokens.length).map((row) => logits.slice(row * size, (row + 1) * size));
  };
}
