/** A TCP relay that makes a nearby backend seem far away. */
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export interface Relay {
  url: string;
  stop(): Promise<void>;
}

export async function startDelayRelay(backend: string, roundTripMs: number): Promise<Relay> {
  const { protocol, hostname, port, pathname } = new URL(backend);
  if (protocol !== "http:" && protocol !== "ws:") {
    throw new Error(`--link-delay-ms cannot delay ${backend}: it needs an http or ws URL.`);
  }
  const sockets = new Set<Socket>();
  const forward = (from: Socket, to: Socket): void => {
    // Timers of one length fire in order, and so the bytes stay in order.
    const later = (action: () => void): void => void setTimeout(action, roundTripMs / 2);
    sockets.add(from.setNoDelay());
    from.on("data", (bytes) => later(() => to.write(bytes)));
    from.on("error", () => {});
    from.on("close", () => {
      sockets.delete(from);
      later(() => to.destroySoon());
    });
  };
  const server = createServer((near) => {
    const far = connect(Number(port || 80), hostname.replace(/^\[|\]$/g, ""));
    forward(near, far);
    forward(far, near);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `${protocol}//127.0.0.1:${(server.address() as AddressInfo).port}${pathname}`,
    async stop() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
