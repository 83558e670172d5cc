/** TCP relays: one in front of workerd, and one that makes a nearby backend seem far away. */
import { connect, createServer, type Socket } from "node:net";
import { bind, formatUrl } from "../gpu-backend/server/listen.ts";

export interface TcpRelay {
  url: string;
  stop(): Promise<void>;
}

interface TcpRelayOptions {
  host?: string;
  port?: number;
  roundTripMs?: number;
}

/**
 * A client's leaving is passed on as a reset. Workerd overlooks an orderly close until its next
 * write, and so would finish an unstreamed answer that nobody is waiting for.
 */
export async function startTcpRelay(target: string, options: TcpRelayOptions): Promise<TcpRelay> {
  const { host = "127.0.0.1", port = 0, roundTripMs = 0 } = options;
  const far = new URL(target);
  if (far.protocol !== "http:" && far.protocol !== "ws:") {
    throw new Error(`--link-delay-ms cannot delay ${target}: it needs an http or ws URL.`);
  }
  const sockets = new Set<Socket>();
  // Timers of one length fire in order, and so the bytes stay in order.
  const later = (action: () => void): void =>
    roundTripMs > 0 ? void setTimeout(action, roundTripMs / 2) : action();
  const forward = (from: Socket, to: Socket, onClose: () => void): void => {
    sockets.add(from.setNoDelay());
    from.on("data", (bytes) => later(() => to.write(bytes) || from.pause()));
    to.on("drain", () => from.resume());
    from.on("error", () => {});
    from.on("close", () => {
      sockets.delete(from);
      later(onClose);
    });
  };
  const server = createServer((client) => {
    const upstream = connect(Number(far.port || 80), far.hostname.replace(/^\[|\]$/g, ""));
    forward(client, upstream, () => upstream.destroyed || upstream.resetAndDestroy());
    forward(upstream, client, () => client.destroySoon());
  });
  const origin = formatUrl(far.protocol.slice(0, -1), host, await bind(server, host, port));
  return {
    url: origin + far.pathname.replace(/\/$/, ""),
    async stop() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
