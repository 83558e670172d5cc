/**
 * Local workerd cannot speak HTTP/2, so it hands each link request to this, which can. A link has
 * a connection of its own, which carries its stream down and its POSTs up, and ends with it.
 */
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import { type ClientHttp2Session, type ClientHttp2Stream, connect } from "node:http2";
import { BRIDGE_TARGET_HEADER, LINK_ID_HEADER } from "../core/link/transport.ts";

const PASSED_ON = /^(authorization|content-type|outrider-link-.*)$/;

export class Http2Bridge {
  /** By the URL that each link's POSTs go to. */
  readonly #links = new Map<string, ClientHttp2Session>();

  readonly handle = (request: IncomingMessage, response: ServerResponse): void => {
    const target = new URL(String(request.headers[BRIDGE_TARGET_HEADER]));
    const session = this.#links.get(target.href);
    if (request.method === "GET") this.#open(target, request, response);
    else if (session && !session.closed && !session.destroyed)
      forward(session, target, request, response);
    else response.writeHead(404).end("The link is closed.");
  };

  close(): void {
    for (const session of this.#links.values()) session.destroy();
  }

  #open(target: URL, request: IncomingMessage, response: ServerResponse): void {
    // A session's errors reach each of its streams too.
    const session = connect(target.origin).on("error", () => {});
    const stream = forward(session, target, request, response);
    stream.on("close", () => session.destroy());
    stream.on("response", (headers) => {
      const url = `${target.href}/${headers[LINK_ID_HEADER]}`;
      this.#links.set(url, session);
      stream.on("close", () => this.#links.delete(url));
    });
  }
}

function forward(
  session: ClientHttp2Session,
  target: URL,
  request: IncomingMessage,
  response: ServerResponse,
): ClientHttp2Stream {
  const head = {
    ...passedOn(request.headers),
    ":method": request.method,
    ":path": target.pathname,
  };
  const stream = session.request(head, { endStream: false });
  let problem = "the connection was closed";
  stream.on("error", (error) => {
    problem = (error.cause as Error | undefined)?.message || error.message;
  });
  stream.on("response", (headers) => {
    response.writeHead(Number(headers[":status"]), passedOn(headers));
    stream.pipe(response);
  });
  stream.on("close", () => {
    if (response.headersSent) response.end();
    else response.writeHead(502).end(problem);
  });
  response.on("close", () => stream.destroy());
  return request.pipe(stream);
}

function passedOn(headers: IncomingHttpHeaders): IncomingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => PASSED_ON.test(name)));
}
