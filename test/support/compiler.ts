import { findCompiler } from "../../gpu-backend/engines/native/compiler.ts";

/** A reason to skip the native engine's tests, or false. `npm run test:kernels` never skips. */
export const withoutCompiler = await findCompiler().then(
  () => false,
  () => "there is no C compiler",
);
