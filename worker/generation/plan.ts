/** Checks a request as a whole, and expands it into one `Generation` for each choice. */
import { OutriderError } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import type { Generation } from "../../core/protocol/generation.ts";
import type { GenerationRequest } from "../apis/adapter.ts";
import { MAX_CHOICES } from "../schema/requests.ts";
import { invalidField } from "../schema/validate.ts";
import { resolveSpeculation } from "./speculation.ts";

/** Limits `n` times the body's size, because each choice carries its own copy of the request. */
const MAX_TOTAL_BYTES = 8 * 2 ** 20;
/** Limits the body of a session's turn, because a turn is stored as one row. */
const MAX_TURN_BYTES = 2 ** 20;

/** Returns `n` generations for the first prompt, then `n` for the next, and so on. */
export function planGenerations(
  request: GenerationRequest,
  model: ModelInfo,
  tenant: string,
  seed: number,
): Generation[] {
  const common = {
    ...request.options,
    speculation: resolveSpeculation(request, model),
    cacheScope: JSON.stringify([tenant, request.cacheSalt]),
  };
  return request.inputs.flatMap((input) =>
    Array.from({ length: request.n }, (_, choice) => ({
      ...common,
      input,
      sampling: { seed, ...request.sampling, choice },
    })),
  );
}

/** Throws if fields that are each valid cannot be used together. */
export function checkCombination(request: GenerationRequest, bodyBytes: number): void {
  const refuseIf = (isWrong: boolean, field: string, rule: string): void => {
    if (isWrong) throw invalidField(field, rule);
  };
  const { inputs, n, session, speculation, stream } = request;
  const { prediction, echo, suffix, continueFinalMessage, addGenerationPrompt } = request.options;
  refuseIf(n * inputs.length > MAX_CHOICES, "n", `a request has ${MAX_CHOICES} choices at most`);
  refuseIf(
    n * bodyBytes > MAX_TOTAL_BYTES,
    "n",
    `n times the body is over ${MAX_TOTAL_BYTES} bytes`,
  );
  // Every prompt of a batch is sent with the suffix, although the body has it once.
  refuseIf(
    n * inputs.length * new TextEncoder().encode(suffix).length > MAX_TOTAL_BYTES,
    "suffix",
    `its copies for all the choices are over ${MAX_TOTAL_BYTES} bytes`,
  );
  refuseIf(prediction !== undefined && inputs.length > 1, "prediction", "it needs a single prompt");
  refuseIf(speculation.trace && !stream, "speculation.trace", "it needs stream to be true");
  if (session === undefined) return;
  refuseIf(n > 1, "n", "a session's turn has one choice");
  refuseIf(inputs.length > 1 || "tokens" in inputs[0]!, "prompt", "a session's turn is one text");
  // Each of these would leave a transcript that is not a list of whole turns.
  const notInSession = "it cannot be used in a session";
  refuseIf(echo, "echo", notInSession);
  refuseIf(suffix !== undefined, "suffix", notInSession);
  refuseIf(continueFinalMessage === true, "continue_final_message", notInSession);
  refuseIf(addGenerationPrompt === false, "add_generation_prompt", notInSession);
  if (bodyBytes <= MAX_TURN_BYTES) return;
  throw new OutriderError("request_too_large", `A session's turn is over ${MAX_TURN_BYTES} bytes.`);
}
