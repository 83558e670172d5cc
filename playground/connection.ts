/** How the page reaches the API, and how it shows what went wrong. */
import { APIError, type ClientOptions, Outrider } from "../sdk/index.ts";
import { byId } from "./dom.ts";

/** The key stays in its field: it is not stored anywhere. */
export function connection(): ClientOptions {
  return { baseURL: location.origin, apiKey: byId("key").value.trim(), maxRetries: 0 };
}

export function client(): Outrider {
  return new Outrider(connection());
}

/** Shows an error, or with undefined hides the last one. The first 401 only asks for a key. */
export function showError(error: unknown): void {
  const needsKey = error instanceof APIError && error.status === 401;
  const isFirstAsk = needsKey && Boolean(byId("key-field").hidden);
  if (needsKey) byId("key-field").hidden = false;
  if (isFirstAsk) byId("key").focus();
  byId("error").hidden = error === undefined || isFirstAsk;
  byId("error").textContent = error instanceof Error ? error.message : "";
}
