/** Everything that the client throws, except for an abort, which keeps its own reason. */
export class OutriderError extends Error {
  override name = "OutriderError";
}

/** The server could not be reached, or its reply was cut short or unreadable. */
export class ConnectionError extends OutriderError {
  override name = "ConnectionError";
}

/** The server refused a request, or ended a stream with an error. */
export class APIError extends OutriderError {
  override name = "APIError";
  /** Undefined for an error inside a stream. */
  readonly status: number | undefined;
  /** Such as `context_length_exceeded`. docs/api.md lists them. */
  readonly code: string | undefined;
  /** The request field at fault. */
  readonly param: string | undefined;
  readonly requestId: string | undefined;

  constructor(body: unknown, response: Response) {
    const { message, code, param } = Object(Object(body).error);
    super(typeof message === "string" ? message : `The server answered ${response.status}.`);
    this.status = response.ok ? undefined : response.status;
    this.code = code ?? undefined;
    this.param = param ?? undefined;
    this.requestId = response.headers.get("x-request-id") ?? undefined;
  }
}
