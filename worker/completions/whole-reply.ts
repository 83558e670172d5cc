/** Words answers as one JSON object, within the memory that replies may take. */
import { concat } from "../../core/protocol/codec.ts";
import type { Answers } from "./answers.ts";
import { chatLogprobs, type Ending, PieceReader, textLogprobs, textOf } from "./choices.ts";
import { encodeJson, JsonBuffer } from "./json-buffer.ts";
import { headOf, type Reply } from "./reply.ts";
import { ReplyShare } from "./reply-limits.ts";
import { UsageCounter } from "./usage-counter.ts";

type Body = Uint8Array<ArrayBuffer> | ReadableStream<Uint8Array>;

interface Choice {
  text: JsonBuffer;
  logprobs: Record<string, JsonBuffer | null> | null;
  ending: Ending;
}

const WORDING = {
  chat: {
    object: "chat.completion",
    logprobs: chatLogprobs,
    content: (content: JsonBuffer) => ({ message: { role: "assistant", content, refusal: null } }),
  },
  text: {
    object: "text_completion",
    logprobs: textLogprobs,
    content: (text: JsonBuffer) => ({ text }),
  },
};

/** The body of the response. */
export async function wholeReply(reply: Reply, answers: Answers): Promise<Body> {
  const share = new ReplyShare();
  try {
    const chunks = encodeJson(await collect(reply, answers, share));
    return share.isSmall
      ? (concat([...chunks]) as Uint8Array<ArrayBuffer>)
      : streamOf(chunks, share);
  } catch (error) {
    share.release();
    throw error;
  }
}

async function collect(reply: Reply, answers: Answers, share: ReplyShare): Promise<object> {
  const wording = WORDING[reply.route];
  const tally = new UsageCounter(answers.promptLengths, reply.n);
  const pieces = new PieceReader();
  const collected = answers.promptLengths.map(
    (): Choice => ({ text: new JsonBuffer("string"), logprobs: null, ending: null }),
  );
  for await (const [index, event] of answers.events) {
    const [choice, piece] = [collected[index]!, pieces.read(index, event)];
    let bytes = choice.text.append(textOf(piece));
    for (const [field, items] of Object.entries(wording.logprobs(piece) ?? {})) {
      choice.logprobs ??= {};
      choice.logprobs[field] ??= items && new JsonBuffer("list");
      if (items) bytes += choice.logprobs[field]!.append(items);
    }
    share.grow(bytes);
    if (event.type !== "commit") continue;
    tally.add(index, event);
    choice.ending = event.finish?.reason ?? null;
  }
  const choices = collected.map(({ text, logprobs, ending }, index) => ({
    index,
    ...wording.content(text),
    logprobs,
    finish_reason: ending,
  }));
  const { usage, speculation } = tally;
  return {
    ...headOf(reply, wording.object, answers),
    choices,
    usage,
    seed: reply.seed,
    speculation,
  };
}

/** A large reply is never copied whole, and keeps its share until the client has taken it. */
function streamOf(chunks: Iterator<Uint8Array>, share: ReplyShare): ReadableStream<Uint8Array> {
  return new ReadableStream({
    pull(controller) {
      const { done, value } = chunks.next();
      if (done) {
        share.release();
        controller.close();
      } else {
        share.renew();
        controller.enqueue(value);
      }
    },
    cancel: () => share.release(),
  });
}
