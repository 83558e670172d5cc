/**
 * Passes a caller's WebSocket on to a Session or a backend, for as long as its credential is valid.
 * The checks run here because a Worker's waiting costs nothing, and a Session can then hibernate.
 */

import { CLOSED } from "../../core/modes/device/device-frames.ts";
import { MAX_FRAME_BYTES } from "../../core/protocol/codec.ts";
import { type Failure, toFailure } from "../../core/protocol/errors.ts";
import { every, systemClock } from "../../core/util/clock.ts";
import { hasExpired, refusal } from "../access/signing.ts";
import { isRevoked } from "../access/stored-keys.ts";
import type { AppContext } from "../context.ts";

export interface ProxyOptions {
  protocol: string;
  /** The frame that tells the client why its socket is about to close, if the protocol has one. */
  encodeFailure?(failure: Failure): Uint8Array;
  /** Called once, however the socket ends. */
  onEnd?(): Promise<void>;
}

const CHECK_MS = 1000;
/** A side that lets this much pile up is not reading, and would use up the isolate's memory. */
const MAX_UNSENT_BYTES = MAX_FRAME_BYTES;
/** RFC 6455's close codes. */
const [NORMAL, POLICY_VIOLATION, INTERNAL_ERROR] = [1000, 1008, 1011];
/** These report that a socket closed with no code, and cannot be sent. */
const UNSENDABLE_CODES = [1005, 1006, 1015];

export function proxySocket(c: AppContext, upstream: WebSocket, options: ProxyOptions): Response {
  const { caller } = c.var;
  const { response, socket: client } = upgrade(options.protocol);
  let hasEnded = false;

  const end = (code: number, reason: string): void => {
    if (hasEnded) return;
    hasEnded = true;
    stopChecking();
    for (const socket of [client, upstream]) {
      if (socket.readyState === WebSocket.OPEN) socket.close(code, reason);
    }
    if (options.onEnd) c.executionCtx.waitUntil(options.onEnd());
  };
  const refuse = (message: string): void => {
    if (options.encodeFailure && client.readyState === WebSocket.OPEN)
      client.send(options.encodeFailure(toFailure(refusal(message))));
    end(CLOSED.unauthorized, message);
  };
  const checkExpiry = (): void => {
    if (hasExpired(caller)) refuse("The session token has expired.");
  };
  const stopChecking = every(systemClock, CHECK_MS, () => {
    checkExpiry();
    isRevoked(c, caller).then(
      (revoked) => revoked && refuse("The API key has been revoked."),
      () => end(INTERNAL_ERROR, "The API key cannot be checked."),
    );
  });

  const forward = (from: WebSocket, to: WebSocket): void => {
    from.binaryType = "arraybuffer";
    from.addEventListener("message", ({ data }) => {
      checkExpiry();
      if (to.bufferedAmount > MAX_UNSENT_BYTES) end(POLICY_VIOLATION, "Too much is unread.");
      if (to.readyState === WebSocket.OPEN) to.send(data);
    });
    from.addEventListener("close", ({ code, reason }) =>
      end(UNSENDABLE_CODES.includes(code) ? NORMAL : code, reason),
    );
    from.addEventListener("error", () => end(INTERNAL_ERROR, "The connection was lost."));
    from.accept();
  };
  forward(client, upstream);
  forward(upstream, client);
  return response;
}

/** Opens a socket only to say why it is refused, since a browser hides a failed upgrade's reply. */
export function refuseSocket(protocol: string, frame: Uint8Array): Response {
  const { response, socket } = upgrade(protocol);
  socket.accept();
  socket.send(frame);
  socket.close(POLICY_VIOLATION);
  return response;
}

function upgrade(protocol: string): { response: Response; socket: WebSocket } {
  const { 0: webSocket, 1: socket } = new WebSocketPair();
  const headers = { "sec-websocket-protocol": protocol };
  return { response: new Response(null, { status: 101, webSocket, headers }), socket };
}
