/** Every engine, by its name in `--engine`. Each one's code is loaded only when it is used. */
import type { EngineProvider } from "../engines/provider.ts";

const PROVIDERS = {
  native: () => import("../engines/native/provider.ts"),
  onnx: () => import("../engines/onnx/provider.ts"),
  llama: () => import("../engines/llama-cpp/provider.ts"),
};

export type EngineName = keyof typeof PROVIDERS;

export const ENGINE_NAMES = Object.keys(PROVIDERS) as EngineName[];

type Provider<Name extends EngineName> = Awaited<ReturnType<(typeof PROVIDERS)[Name]>>["provider"];

/** What some engine's `prepare` gave, with that engine's name. */
export type PreparedEngine = {
  [Name in EngineName]: { engine: Name } & Awaited<ReturnType<Provider<Name>["prepare"]>>;
}[EngineName];

/** The caller must give a provider only what that same provider prepared. */
export async function loadProvider(name: EngineName): Promise<EngineProvider<PreparedEngine>> {
  return (await PROVIDERS[name]()).provider as unknown as EngineProvider<PreparedEngine>;
}
