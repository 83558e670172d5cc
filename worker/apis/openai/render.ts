/** Renders the envelope that chat and completions share: id, choices, usage, seed and speculation. */
import { JsonBuffer } from "../../util/json-buffer.ts";
import type { Outputs, Reply } from "../adapter.ts";
import { type ChoiceDelta, DeltaReader, deltaText } from "./delta.ts";
import type { FinishReason } from "./response.ts";
import { buildTrace, UsageCounter } from "./usage-counter.ts";

/** How one API writes a choice inside the envelope. */
export interface ChoiceFormat {
  /** The `object` field of a chunk. */
  chunkObject: string;
  /** The `object` field of an unstreamed response. */
  responseObject: string;
  /** Whether a stream starts with an empty chunk for each choice. */
  sendsOpeningChunks: boolean;
  renderChunkChoice(delta: ChoiceDelta): object;
  /** Each field is a list, or null. An unstreamed response joins the lists of all its deltas. */
  renderLogprobs(delta: ChoiceDelta): Record<string, unknown[] | null> | null;
  /** The fields that hold a choice's text in an unstreamed response. */
  renderText(text: JsonBuffer): object;
}

interface CollectedChoice {
  text: JsonBuffer;
  logprobs: Record<string, JsonBuffer | null> | null;
  finishReason: FinishReason;
}

/** Implements `ApiAdapter.renderStream`. The last chunk has the seed and the speculation counts. */
export async function* renderStream(
  format: ChoiceFormat,
  reply: Reply,
  outputs: Outputs,
): AsyncGenerator<object> {
  const head = renderHead(reply, format.chunkObject, outputs);
  const counter = new UsageCounter(outputs.promptLengths, reply.n);
  const totals = { seed: reply.seed, speculation: counter.speculation };
  const deltas = new DeltaReader();
  const chunk = (delta: ChoiceDelta): object => ({
    ...head,
    ...(reply.includeUsage && {
      usage: reply.runningUsage ? structuredClone(counter.usage) : null,
    }),
    choices: [format.renderChunkChoice(delta)],
  });

  if (format.sendsOpeningChunks) yield* outputs.promptLengths.map((_, index) => chunk({ index }));
  let unfinished = outputs.promptLengths.length;
  for await (const [index, event] of outputs.events) {
    const delta = deltas.read(index, event);
    if (event.type === "echo") {
      yield chunk(delta);
      continue;
    }
    counter.add(index, event);
    if (reply.trace) yield { ...chunk(delta), trace: buildTrace(event) };
    else if (event.text || event.logprobs || event.echo) yield chunk(delta);
    if (!event.finish) continue;
    const closing = chunk({ index, finishReason: event.finish.reason });
    yield --unfinished === 0 ? { ...closing, ...totals } : closing;
  }
  if (reply.includeUsage) yield { ...head, choices: [], usage: counter.usage, ...totals };
}

/** Implements `ApiAdapter.renderWhole`. */
export async function renderWhole(
  format: ChoiceFormat,
  reply: Reply,
  outputs: Outputs,
  reserve: (bytes: number) => void,
): Promise<object> {
  const counter = new UsageCounter(outputs.promptLengths, reply.n);
  const deltas = new DeltaReader();
  const collected = outputs.promptLengths.map(
    (): CollectedChoice => ({ text: new JsonBuffer("string"), logprobs: null, finishReason: null }),
  );
  for await (const [index, event] of outputs.events) {
    const choice = collected[index]!;
    const delta = deltas.read(index, event);
    let bytes = choice.text.append(deltaText(delta));
    for (const [field, items] of Object.entries(format.renderLogprobs(delta) ?? {})) {
      choice.logprobs ??= {};
      choice.logprobs[field] ??= items && new JsonBuffer("list");
      if (items) bytes += choice.logprobs[field]!.append(items);
    }
    reserve(bytes);
    if (event.type !== "commit") continue;
    counter.add(index, event);
    choice.finishReason = event.finish?.reason ?? null;
  }
  return {
    ...renderHead(reply, format.responseObject, outputs),
    choices: collected.map(({ text, logprobs, finishReason }, index) => ({
      index,
      ...format.renderText(text),
      logprobs,
      finish_reason: finishReason,
    })),
    usage: counter.usage,
    seed: reply.seed,
    speculation: counter.speculation,
  };
}

function renderHead({ id, created, model }: Reply, object: string, outputs: Outputs): object {
  const fingerprint = `fp_${outputs.fingerprint.slice(0, 12)}`;
  return { id, object, created, model, system_fingerprint: fingerprint };
}
