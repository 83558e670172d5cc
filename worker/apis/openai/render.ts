/** Renders the envelope that chat and completions share: id, choices, usage, seed and speculation. */
import type { FinishReason } from "../../../core/protocol/frames.ts";
import { JsonBuffer } from "../../util/json-buffer.ts";
import type { Outputs, Reply } from "../adapter.ts";
import { buildTrace, UsageCounter } from "../common/usage-counter.ts";
import { type ChoiceDelta, DeltaReader } from "./delta.ts";

/** How one API writes a choice inside the envelope. */
export interface ChoiceFormat {
  /** The `object` field of a chunk. */
  chunkObject: string;
  /** The `object` field of an unstreamed response. */
  responseObject: string;
  /** Whether a stream starts with an empty chunk for each choice. */
  sendsOpeningChunks: boolean;
  /** Returns the choice of each chunk that a delta becomes. There is at least one. */
  renderChunkChoices(delta: ChoiceDelta, reply: Reply): object[];
  /** Each field is a list, or null. An unstreamed response joins the lists of all its deltas. */
  renderLogprobs(delta: ChoiceDelta): Record<string, unknown[] | null> | null;
  createCollector(reply: Reply): TextCollector;
}

/** Gathers one choice's text for an unstreamed response. */
export interface TextCollector {
  /** Returns the bytes that were added. */
  add(delta: ChoiceDelta): number;
  /** Returns the choice's fields that hold the text. */
  render(): object;
}

interface CollectedChoice {
  text: TextCollector;
  logprobs: Record<string, JsonBuffer | null> | null;
  finishReason: FinishReason | null;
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
  const render = (delta: ChoiceDelta, extra?: object): object[] =>
    format.renderChunkChoices(delta, reply).map((choice, i) => ({
      ...head,
      ...(reply.includeUsage && {
        usage: reply.runningUsage ? structuredClone(counter.usage) : null,
      }),
      choices: [choice],
      ...(i === 0 && extra),
    }));

  if (format.sendsOpeningChunks)
    yield* outputs.promptLengths.flatMap((_, index) => render({ index }));
  let unfinished = outputs.promptLengths.length;
  for await (const [index, event] of outputs.events) {
    const delta = deltas.read(index, event);
    if (event.type === "echo") {
      yield* render(delta);
      continue;
    }
    counter.add(index, event);
    if (reply.trace) yield* render(delta, { trace: buildTrace(event) });
    else if (event.text || event.deltas?.length || event.logprobs || event.echo)
      yield* render(delta);
    if (!event.finish) continue;
    const finishReason = event.finish.reason;
    yield* render({ index, finishReason }, --unfinished === 0 ? totals : undefined);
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
    (): CollectedChoice => ({
      text: format.createCollector(reply),
      logprobs: null,
      finishReason: null,
    }),
  );
  for await (const [index, event] of outputs.events) {
    const choice = collected[index]!;
    const delta = deltas.read(index, event);
    let bytes = choice.text.add(delta);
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
      ...text.render(),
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
