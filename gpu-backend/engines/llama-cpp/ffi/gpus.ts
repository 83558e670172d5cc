/** Loads llama.cpp's compute plug-ins, and lists the GPUs that they find. */
import { type GpuBuild, libraryPaths, pluginPath } from "../builds.ts";
import { library } from "./library.ts";

export interface Gpu {
  name: string;
  freeBytes(): number;
}

const [DISCRETE, INTEGRATED] = [1, 2];

/** Lists the usable GPUs. Like llama.cpp, it skips integrated GPUs if there are discrete ones. */
export function findGpus(build: GpuBuild | undefined): Gpu[] {
  const ggml = library();
  if (!ggml.ggml_backend_reg_by_name("CPU"))
    ggml.ggml_backend_load_all_from_path(libraryPaths().folder);
  if (build) ggml.ggml_backend_load(pluginPath(build));

  const devices = Array.from({ length: Number(ggml.ggml_backend_dev_count()) }, (_, index) =>
    ggml.ggml_backend_dev_get(index),
  );
  const byType = Map.groupBy(devices, (device): number => ggml.ggml_backend_dev_type(device));
  return (byType.get(DISCRETE) ?? byType.get(INTEGRATED) ?? []).map((device) => ({
    name: `${ggml.ggml_backend_dev_name(device)} (${ggml.ggml_backend_dev_description(device)})`,
    freeBytes() {
      const [free, total] = [new BigUint64Array(1), new BigUint64Array(1)];
      ggml.ggml_backend_dev_memory(device, free, total);
      return Number(free[0]);
    },
  }));
}
