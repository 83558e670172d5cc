/** The messages to and from vLLM's plugin. vllm-plugin/outrider_vllm/messages.py is the other side. */
import { z } from "zod";
import type { TokenMask } from "../../core/grammar/grammar.ts";
import { withSnakeCaseKeys } from "../../core/protocol/codec.ts";
import { type Sampling, tokenList } from "../../core/protocol/generation.ts";

export const PROTOCOL_VERSION = 1;

/** The first line on a connection. */
export const pluginHello = z.object({
  protocol: z.literal(PROTOCOL_VERSION, "the plugin is from another version of Outrider"),
  vocab_size: z.int().min(1),
  /** How long a step waits for its reply. */
  wait_ms: z.number().positive(),
  /** All that decides the server's logits. */
  identity: z.record(z.string(), z.string()),
});

/** An answer's length after a step, and its last few tokens. */
const report = z.object({ tag: z.string(), length: z.int(), tail: tokenList });

/** Every later line. vLLM verifies `width` draft tokens for each request, and pads shorter drafts. */
export const stepReport = z.object({ width: z.int().min(0), reports: z.array(report) });

export type PluginHello = z.infer<typeof pluginHello>;
export type Report = z.infer<typeof report>;
export type StepReport = z.infer<typeof stepReport>;

export interface Chain {
  tokens: number[];
  /** For an answer with a grammar: the mask at its end, and then after each token. */
  masks?: TokenMask[];
}

export interface RequestArgs {
  /** Names the request in reports. vLLM changes the ids that it is given. */
  tag: string;
  sampling: Sampling;
  promptLength: number;
  /** How many tokens of the answer follow the prompt. */
  committed: number;
  /** The plugin samples this in place of a token that it cannot choose exactly. */
  retryToken: number;
  /** For an answer with a grammar: the tokens that may come first. */
  mask?: TokenMask;
}

export function encodeArgs({ mask, ...args }: RequestArgs, vocabSize: number): string {
  return JSON.stringify(withSnakeCaseKeys({ ...args, mask: mask && encodeMask(mask, vocabSize) }));
}

export function encodeReply(chains: readonly Chain[], vocabSize: number): string {
  const drafts = chains.map(({ tokens, masks }) => ({
    tokens,
    masks: masks?.map((mask) => encodeMask(mask, vocabSize)),
  }));
  return `${JSON.stringify({ drafts })}\n`;
}

function encodeMask(mask: TokenMask, vocabSize: number): string {
  const words = new Uint32Array(Math.ceil(vocabSize / 32));
  words.set(mask.subarray(0, words.length));
  return Buffer.from(words.buffer).toString("base64");
}
