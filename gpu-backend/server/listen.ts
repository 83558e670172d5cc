/** One port for every protocol: h2 or HTTP/1.1 over TLS, or else h2c or HTTP/1.1 in the clear. */
import { once } from "node:events";
import * as http from "node:http";
import * as http2 from "node:http2";
import * as net from "node:net";
import type { Duplex } from "node:stream";

export type Request = http.IncomingMessage | http2.Http2ServerRequest;
/** The two kinds of response agree in all that we use, but their types do not say so. */
export type Response = Pick<
  http.ServerResponse,
  "writeHead" | "write" | "end" | "destroy" | "once" | "writableLength"
>;

export interface Handlers {
  onRequest(request: Request, response: Response): void;
  onUpgrade(request: http.IncomingMessage, socket: Duplex, head: Buffer): void;
}

export interface ListenOptions {
  host: string;
  port: number;
  tls?: { cert: Buffer; key: Buffer };
}

export interface Listener {
  port: number;
  close(): void;
}

/** How a client that already knows of HTTP/2 begins. No HTTP/1.1 method starts the same. */
const H2_PREFACE = "PRI";
const FIRST_BYTES_MS = 10_000;
/** A prompt should not wait on the default window of 64 KB over a long link. */
const H2_SETTINGS = { initialWindowSize: 2 ** 22 };

export async function listen(
  { host, port, tls }: ListenOptions,
  handlers: Handlers,
): Promise<Listener> {
  const server = tls ? secureServer(tls, handlers) : clearServer(handlers);
  const sockets = new Set<net.Socket>();
  server.on("connection", (socket: net.Socket) => {
    sockets.add(socket.setNoDelay());
    socket.on("close", () => sockets.delete(socket));
  });
  return {
    port: await bind(server, host, port),
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

/** Starts to listen, and resolves to the port that was taken. */
export async function bind(server: net.Server, host: string, port: number): Promise<number> {
  await once(server.listen(port, host), "listening").catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "EADDRINUSE") throw error;
    throw new Error(`Port ${port} is in use. Choose another with --port.`);
  });
  return (server.address() as net.AddressInfo).port;
}

export function formatUrl(scheme: string, host: string, port: number): string {
  return `${scheme}://${host.includes(":") ? `[${host}]` : host}:${port}`;
}

function secureServer(tls: ListenOptions["tls"], { onRequest, onUpgrade }: Handlers): net.Server {
  const options = { ...tls, allowHTTP1: true, settings: H2_SETTINGS };
  return http2.createSecureServer(options, onRequest as never).on("upgrade", onUpgrade);
}

function clearServer({ onRequest, onUpgrade }: Handlers): net.Server {
  const h2 = http2.createServer({ settings: H2_SETTINGS }, onRequest as never);
  // Idle connections are the client's to close: a POST that races our closing would break its link.
  const h1 = http.createServer({ keepAliveTimeout: 0 }, onRequest).on("upgrade", onUpgrade);
  return net.createServer((socket) => {
    const drop = (): void => void socket.destroy();
    socket.on("error", drop).setTimeout(FIRST_BYTES_MS, drop);
    socket.on("readable", function sniff() {
      const start: Buffer | null = socket.read(H2_PREFACE.length);
      if (!start) return;
      socket.off("readable", sniff).setTimeout(0).unshift(start);
      (start.toString("latin1") === H2_PREFACE ? h2 : h1).emit("connection", socket);
    });
  });
}
