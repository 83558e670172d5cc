/** Renders a response: whole, as a stream of events, or as it stands before it has ended. */
import { type Failure, STATUS_BY_CODE, toFailure } from "../../../core/protocol/errors.ts";
import type { Outputs, Reply } from "../adapter.ts";
import { BlockReader } from "../common/blocks.ts";
import { ItemRenderer, type UnnumberedEvent } from "./output.ts";
import type { ResponseBody } from "./schema.ts";

export async function* renderStream(reply: Reply, outputs: Outputs): AsyncGenerator<object> {
  const reader = new BlockReader(reply, outputs);
  const items = new ItemRenderer(reply);
  let sent = 0;
  const number = (event: UnnumberedEvent): object => ({ ...event, sequence_number: sent++ });

  yield number({ type: "response.created", response: renderInProgress(reply) });
  yield number({ type: "response.in_progress", response: renderInProgress(reply) });
  try {
    for await (const event of reader.read()) yield* items.renderEvents(event).map(number);
  } catch (error) {
    // Codex reads this event. The `openai` package throws at the `error` event that follows it.
    yield number({ type: "response.failed", response: renderFailed(reply, toFailure(error)) });
    throw error;
  }
  const response = renderFinished(reply, reader, items);
  yield number({ type: `response.${response.status}`, response });
}

export async function renderWhole(
  reply: Reply,
  outputs: Outputs,
  reserve: (bytes: number) => void,
): Promise<object> {
  const reader = await new BlockReader(reply, outputs).readAll(reserve);
  return renderFinished(reply, reader, new ItemRenderer(reply));
}

export function renderInProgress(reply: Reply): ResponseBody {
  return {
    id: reply.id,
    object: "response",
    created_at: reply.created,
    model: reply.model,
    status: "in_progress",
    error: null,
    incomplete_details: null,
    output: [],
    ...reply.repeated,
    seed: reply.seed,
    notices: reply.notices,
  };
}

const ERROR_CODES: Record<number, string> = { 400: "invalid_prompt", 429: "rate_limit_exceeded" };

export function renderFailed(reply: Reply, failure: Failure): ResponseBody {
  const code = ERROR_CODES[STATUS_BY_CODE[failure.code]] ?? "server_error";
  return {
    ...renderInProgress(reply),
    status: "failed",
    error: { code, message: failure.message },
  };
}

function renderFinished(reply: Reply, reader: BlockReader, items: ItemRenderer): ResponseBody {
  const { usage, speculation } = reader.counter;
  const isCutOff = reader.finish?.reason === "length";
  return {
    ...renderInProgress(reply),
    status: isCutOff ? "incomplete" : "completed",
    incomplete_details: isCutOff ? { reason: "max_output_tokens" } : null,
    output: reader.blocks.map((block) => items.render(block)),
    usage: {
      input_tokens: usage.prompt_tokens,
      input_tokens_details: { ...usage.prompt_tokens_details, cache_write_tokens: 0 },
      output_tokens: usage.completion_tokens,
      output_tokens_details: {
        reasoning_tokens: usage.completion_tokens_details.reasoning_tokens ?? 0,
      },
      total_tokens: usage.total_tokens,
    },
    speculation,
  };
}
