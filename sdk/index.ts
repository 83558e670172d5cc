export {
  collectMessage,
  type RunnableTool,
  type RunToolsOptions,
  type RunToolsParams,
  type ToolRun,
} from "./chat.ts";
export { Outrider } from "./client.ts";
export { APIError, ConnectionError, OutriderError } from "./errors.ts";
export type { ClientOptions, RequestOptions } from "./http.ts";
export { Session } from "./session.ts";
export type * from "./types.ts";
