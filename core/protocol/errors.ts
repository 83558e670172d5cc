/** Every failure that a caller can be told about, with its HTTP status. */
export const STATUS_BY_CODE = {
  invalid_request: 400,
  context_length_exceeded: 400,
  unsupported_parameter: 400,
  invalid_api_key: 401,
  forbidden: 403,
  not_found: 404,
  model_not_found: 404,
  session_not_found: 404,
  method_not_allowed: 405,
  turn_in_progress: 409,
  request_too_large: 413,
  idempotency_key_reused: 422,
  overloaded: 429,
  rate_limit_exceeded: 429,
  internal_error: 500,
  /** The answer's place on a backend is gone. Nothing is wrong with the request: open it again. */
  sequence_lost: 503,
  no_backend: 503,
} as const;

export type ErrorCode = keyof typeof STATUS_BY_CODE;

/** An error as it crosses a link or an object boundary. */
export interface Failure {
  code: ErrorCode;
  message: string;
  /** The request field at fault. */
  param?: string;
}

/** An error whose message is written for the user, and is safe to show them. */
export class OutriderError extends Error {
  readonly code: ErrorCode;
  readonly param: string | undefined;

  constructor(code: ErrorCode, message: string, param?: string) {
    super(message);
    this.name = "OutriderError";
    this.code = code;
    this.param = param;
  }

  static from({ code, message, param }: Failure): OutriderError {
    return new OutriderError(code, message, param);
  }
}

/** What a caller may know of an error. The text of an unexpected one stays in the logs. */
export function toFailure(error: unknown): Failure {
  if (isOverloaded(error)) {
    return { code: "overloaded", message: "The edge is overloaded. Try again shortly." };
  }
  if (!(error instanceof OutriderError)) {
    return { code: "internal_error", message: "The server failed to process the request." };
  }
  const { code, message, param } = error;
  return param === undefined ? { code, message } : { code, message, param };
}

/** Cloudflare marks the errors of an object that cannot keep up. A retry would add to its load. */
export function isOverloaded(error: unknown): boolean {
  return Object(error).overloaded === true;
}

/** Whether Cloudflare says that a call may succeed if made again, or has restarted its object. */
export function isRetryable(error: unknown): boolean {
  const { retryable, durableObjectReset } = Object(error);
  return (retryable === true || durableObjectReset === true) && !isOverloaded(error);
}

/** A result that can cross between objects, where a thrown error would lose its fields. */
export type Outcome<T> = { value: T } | { failure: Failure };

export async function captureOutcome<T>(work: () => T | Promise<T>): Promise<Outcome<T>> {
  try {
    return { value: await work() };
  } catch (error) {
    if (error instanceof OutriderError) return { failure: toFailure(error) };
    throw error;
  }
}

export function unwrap<T>(outcome: Outcome<T>): T {
  if ("failure" in outcome) throw OutriderError.from(outcome.failure);
  return outcome.value;
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
