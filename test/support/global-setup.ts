/** Work that every test file would otherwise repeat. */

import { packagePath } from "../../gpu-backend/built.ts";
import { installKernels } from "../../gpu-backend/engines/native/compiler.ts";
import { withoutCompiler } from "./compiler.ts";

export async function globalSetup() {
  // The tests start hundreds of processes and threads, which all strip and compile the same modules.
  process.env.NODE_COMPILE_CACHE ??= packagePath("node_modules/.cache/tests");
  if (!withoutCompiler) await installKernels();
}
