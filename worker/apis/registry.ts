import type { ApiAdapter } from "./adapter.ts";
import { chatAdapter } from "./chat/adapter.ts";
import { completionsAdapter } from "./completions/adapter.ts";
import { messagesAdapter } from "./messages/adapter.ts";
import { responsesAdapter } from "./responses/adapter.ts";

/** Every API that generates text. Each gets its route, and its entry in /openapi.json, from here. */
export const ADAPTERS: readonly ApiAdapter[] = [
  completionsAdapter,
  chatAdapter,
  responsesAdapter,
  messagesAdapter,
];

/** Returns the adapter that a `Reply` names. */
export function getAdapter(name: string): ApiAdapter {
  const adapter = ADAPTERS.find((one) => one.name === name);
  if (!adapter) throw new Error(`No API adapter is named "${name}".`);
  return adapter;
}
