/** Carries links between the network and a `Backend`. */
import { randomUUID } from "node:crypto";
import { type IncomingMessage, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { type WebSocket, WebSocketServer } from "ws";
import { Outbox } from "../../core/link/outbox.ts";
import { FRAMES_TYPE, LINK_ID_HEADER, LINK_PATH, SPLIT_PATH } from "../../core/link/transport.ts";
import { concat, encodeFrame, FrameDecoder, MAX_FRAME_BYTES } from "../../core/protocol/codec.ts";
import { errorMessage, OutriderError } from "../../core/protocol/errors.ts";
import { type DownFrame, upFrame } from "../../core/protocol/frames.ts";
import type { Backend } from "../../core/serving/backend.ts";
import type { EdgeConnection } from "../../core/serving/edge-connection.ts";
import type { Log } from "../../core/util/log.ts";
import { serveFile } from "./files.ts";
import { checkAccess, checkVersion, type Refusal } from "./guard.ts";
import type { Handlers, Request, Response } from "./listen.ts";

interface Wire {
  protocol: string;
  write(bytes: Uint8Array): void;
  unsentBytes(): number;
  destroy(): void;
}

export interface LinkServerOptions {
  token: string | undefined;
  log: Log;
  /** Adds to what `GET /status` reports. */
  describe(): object;
  /** Folders, by digest. */
  files: ReadonlyMap<string, string>;
  acceptSplit: ((socket: WebSocket) => void) | undefined;
}

/** An edge that lets this much pile up is not reading. */
const MAX_UNSENT_BYTES = 8 * MAX_FRAME_BYTES;
/** A write is one WebSocket message, which the edge decodes all at once. Frames may span messages. */
const MAX_WRITE_BYTES = 2 ** 18;

export class LinkServer implements Handlers {
  readonly #backend: Backend;
  readonly #options: LinkServerOptions;
  readonly #links = new Map<string, { connection: EdgeConnection; wire: Wire }>();
  readonly #sockets = new WebSocketServer({ noServer: true, maxPayload: MAX_FRAME_BYTES + 4 });

  constructor(backend: Backend, options: LinkServerOptions) {
    this.#backend = backend;
    this.#options = options;
  }

  readonly onRequest = (request: Request, response: Response): void => {
    const route = `${request.method} ${request.url}`;
    if (route === "GET /healthz") {
      const isHealthy = !this.#backend.isDraining && !this.#backend.generator.isStalled;
      reply(response, isHealthy ? [200, "ok"] : [503, "unavailable"]);
      return;
    }
    const refusal =
      checkAccess(request, this.#options.token) ??
      (route === "GET /status" ? undefined : checkVersion(request));
    if (refusal) reply(response, refusal);
    else if (route === "GET /status") this.#status(response);
    else if (route === `GET ${LINK_PATH}`) this.#stream(request, response);
    else if (route.startsWith(`POST ${LINK_PATH}/`)) void this.#post(request, response);
    else if (request.method !== "GET" || !serveFile(this.#options.files, request.url!, response))
      reply(response, [404, "There is no such route."]);
  };

  readonly onUpgrade = (request: IncomingMessage, socket: Duplex, head: Buffer): void => {
    const acceptSplit = request.url === SPLIT_PATH ? this.#options.acceptSplit : undefined;
    const wrongPath: Refusal | undefined =
      request.url === LINK_PATH || acceptSplit ? undefined : [404, "There is no such route."];
    const refusal = checkAccess(request, this.#options.token) ?? checkVersion(request) ?? wrongPath;
    if (refusal) {
      const [status, message] = refusal;
      const headers = `connection: close\r\ncontent-length: ${Buffer.byteLength(message)}`;
      socket
        .on("error", () => {})
        .end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${message}`);
      return;
    }
    this.#sockets.handleUpgrade(request, socket, head, acceptSplit ?? ((ws) => this.#socket(ws)));
  };

  #socket(ws: WebSocket): void {
    const id = randomUUID();
    const decoder = new FrameDecoder(upFrame);
    const connection = this.#open(id, {
      protocol: "websocket",
      write: (bytes) => ws.send(bytes),
      unsentBytes: () => ws.bufferedAmount,
      destroy: () => ws.terminate(),
    });
    ws.on("close", () => this.#close(id)).on("error", (error) => this.#close(id, error.message));
    ws.on("message", (data: Buffer) => {
      try {
        connection.receive(decoder.push(data));
      } catch (error) {
        this.#close(id, errorMessage(error));
      }
    });
  }

  #status(response: Response): void {
    const { model, load, isDraining } = this.#backend;
    const links = [...this.#links.values()].map(({ wire }) => wire.protocol);
    const status = {
      model: model.id,
      sequences: load,
      draining: isDraining,
      links,
      ...this.#options.describe(),
    };
    response.writeHead(200, { "content-type": "application/json" });
    response.end(JSON.stringify(status));
  }

  #stream(request: Request, response: Response): void {
    const id = randomUUID();
    const headers = { "content-type": FRAMES_TYPE, "cache-control": "no-store, no-transform" };
    response.writeHead(200, { ...headers, [LINK_ID_HEADER]: id });
    response.once("close", () => this.#close(id));
    this.#open(id, {
      protocol: `http/${request.httpVersion}`,
      write: (bytes) => void response.write(bytes),
      unsentBytes: () => response.writableLength,
      destroy: () => void response.destroy(),
    });
  }

  async #post(request: Request, response: Response): Promise<void> {
    const id = request.url!.slice(LINK_PATH.length + 1);
    const decoder = new FrameDecoder(upFrame);
    try {
      for await (const chunk of request.iterator({ destroyOnReturn: false })) {
        this.#links.get(id)?.connection.receive(decoder.push(chunk));
      }
      if (!this.#links.has(id)) return reply(response, [404, "The link is closed."]);
      decoder.end();
      response.writeHead(204);
      response.end();
    } catch (error) {
      request.resume();
      reply(response, [400, errorMessage(error)]);
      this.#close(id, errorMessage(error));
    }
  }

  #open(id: string, wire: Wire): EdgeConnection {
    const outbox = new Outbox(this.#backend.clock, (frames) => {
      if (wire.unsentBytes() > MAX_UNSENT_BYTES) this.#close(id, "the edge is not reading");
      if (!this.#links.has(id)) return;
      const bytes = concat(frames.flatMap((frame) => encodeOrFail(frame, connection)));
      for (let at = 0; at < bytes.length; at += MAX_WRITE_BYTES)
        wire.write(bytes.subarray(at, at + MAX_WRITE_BYTES));
    });
    const connection = this.#backend.attach((frame) => outbox.add(frame));
    this.#links.set(id, { connection, wire });
    this.#options.log("info", "link_opened", { protocol: wire.protocol });
    return connection;
  }

  #close(id: string, problem?: string): void {
    const link = this.#links.get(id);
    if (!link) return;
    this.#links.delete(id);
    this.#backend.detach(link.connection);
    link.wire.destroy();
    this.#options.log(problem ? "warn" : "info", "link_closed", { problem });
  }
}

/** A frame that the edge would refuse ends its own sequence, and not the link. */
function encodeOrFail(frame: DownFrame, connection: EdgeConnection): Uint8Array[] {
  try {
    return [encodeFrame(frame)];
  } catch (error) {
    const message = `The backend's reply cannot be sent. ${errorMessage(error)}`;
    if ("tag" in frame) connection.fail(frame.tag, new OutriderError("request_too_large", message));
    return [];
  }
}

function reply(response: Response, [status, message]: Refusal): void {
  response.writeHead(status, { "content-type": "text/plain; charset=utf-8" });
  response.end(`${message}\n`);
}
