import { offeredProtocols } from "../core/protocol/bearer-protocol.ts";
import { OutriderError } from "../core/protocol/errors.ts";
import type { AppContext } from "./context.ts";

export function protocolsOf(c: AppContext): string[] {
  return offeredProtocols(c.req.header("sec-websocket-protocol"));
}

/** A subprotocol names its version, so a client of another version is refused here. */
export function requireUpgrade(c: AppContext, protocol: string): void {
  const isUpgrade = c.req.header("upgrade")?.toLowerCase() === "websocket";
  if (isUpgrade && protocolsOf(c).includes(protocol)) return;
  const message = `This route takes a WebSocket, with the subprotocol ${protocol}.`;
  throw new OutriderError("invalid_request", message);
}
