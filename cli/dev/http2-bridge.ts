/** Local workerd cannot speak HTTP/2, so it hands each link request to this, which can. */
import type { IncomingMessage, ServerResponse } from "node:http";
import { type ClientHttp2Session, connect } from "node:http2";
import { BRIDGE_TARGET_HEADER } from "../../core/link/transport.ts";

const PASSED_ON = /^(authorization|content-type|outrider-link-.*)$/;

export class Http2Bridge {
  readonly #sessions = new Map<string, ClientHttp2Session>();

  readonly handle = (request: IncomingMessage, response: ServerResponse): void => {
    const target = new URL(String(request.headers[BRIDGE_TARGET_HEADER]));
    const session = this.#sessionFor(target.origin, request.method === "GET");
    const stream = session.request(
      { ...passedOn(request.headers), ":method": request.method, ":path": target.pathname },
      { endStream: false },
    );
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
    request.pipe(stream);
  };

  close(): void {
    for (const session of this.#sessions.values()) session.destroy();
  }

  /** A new link gets a new connection: the last link may have ended because the old one hung. */
  #sessionFor(origin: string, isNewLink: boolean): ClientHttp2Session {
    const known = this.#sessions.get(origin);
    if (known && !known.closed && !known.destroyed && !isNewLink) return known;
    known?.close();
    // A session's errors reach each of its streams too.
    const session = connect(origin).on("error", () => {});
    this.#sessions.set(origin, session);
    return session;
  }
}

function passedOn(headers: IncomingMessage["headers"]): IncomingMessage["headers"] {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => PASSED_ON.test(name)));
}
