import { offeredProtocols } from "../../core/protocol/bearer-protocol.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { AppContext } from "../context.ts";

export function readSubprotocols(c: AppContext): string[] {
  return offeredProtocols(c.req.header("sec-websocket-protocol"));
}

/** Throws unless this is a WebSocket upgrade with `protocol`, whose name includes its version. */
export function requireUpgrade(c: AppContext, protocol: string): void {
  const isUpgrade = c.req.header("upgrade")?.toLowerCase() === "websocket";
  if (isUpgrade && readSubprotocols(c).includes(protocol)) return;
  const message = `This route takes a WebSocket, with the subprotocol ${protocol}.`;
  throw new OutriderError("invalid_request", message);
}
