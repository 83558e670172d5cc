import drafter from "../../dist/drafter.wasm";
import sampler from "../../dist/sampler.wasm";

export const samplerKernel = new WebAssembly.Module(sampler);
export const drafterKernel = new WebAssembly.Module(drafter);
