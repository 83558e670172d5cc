/** Answers the frames that ask for the model's tokenizer alone. */
import { concat } from "../protocol/codec.ts";
import { OutriderError } from "../protocol/errors.ts";
import type { DownFrame, Frame } from "../protocol/frames.ts";
import { checkTokens, type ServedModel } from "./prepare-request.ts";

/** Decoding runs on the thread that runs the steps, and its reply must fit in a frame. */
const MAX_DECODED_TOKENS = 2 ** 18;
/** A reply is held whole by a Dispatcher that other tenants share. */
const MAX_ENCODED_TOKENS = 2 ** 20;

export async function answerTokenizerCall(
  frame: Frame<"tokenize" | "encode" | "decode">,
  { tokenizer, vocabulary }: Pick<ServedModel, "tokenizer" | "vocabulary">,
): Promise<DownFrame> {
  const { tag } = frame;
  if (frame.type === "tokenize")
    return { type: "tokens", tag, documents: await tokenizer.encodeTexts(frame.texts) };
  if (frame.type === "encode") {
    const { input, ...options } = frame.request;
    // Counting a prompt is how a client learns that it is too long, so no context limit applies.
    const tokens = await tokenizer.encodePrompt(input, { ...options, isCountOnly: true });
    if (tokens.length > MAX_ENCODED_TOKENS) {
      const message = `The prompt has ${tokens.length} tokens, and at most ${MAX_ENCODED_TOKENS} can be counted at once.`;
      throw new OutriderError("request_too_large", message);
    }
    return { type: "tokens", tag, documents: [tokens] };
  }
  if (frame.tokens.length > MAX_DECODED_TOKENS) {
    const message = `tokens: at most ${MAX_DECODED_TOKENS} can be decoded at once.`;
    throw new OutriderError("request_too_large", message, "tokens");
  }
  checkTokens(frame.tokens, vocabulary, "tokens");
  const bytes = concat(frame.tokens.map((token) => vocabulary.bytesOf(token)));
  return { type: "text", tag, text: new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes) };
}
