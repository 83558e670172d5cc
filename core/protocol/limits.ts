/**
 * How much of an answer may be in one frame, or sent and not yet read. Log-probabilities make a
 * token up to 100 times larger, so these count scores: one for a token, and one for each alternative.
 */

import { MAX_FRAME_BYTES } from "./codec.ts";
import { OutriderError } from "./errors.ts";
import { WINDOW_TOKENS } from "./frames.ts";
import type { Generation } from "./generation.ts";

type Scoring = Pick<Generation, "topLogprobs">;

const ECHO_PIECE_SCORES = 1024;
const WINDOW_SCORES = 2048;
/** A score's usual size in a frame. */
const SCORE_BYTES = 32;

export function scoresPerToken({ topLogprobs }: Scoring): number {
  return topLogprobs === undefined ? 0 : topLogprobs + 1;
}

/** How many of a prompt's tokens one `echo` frame scores. */
export function echoPieceTokens(generation: Scoring): number {
  return Math.floor(ECHO_PIECE_SCORES / scoresPerToken(generation));
}

/** How far an answer may run ahead of its reader. */
export function windowTokens(generation: Scoring): number {
  return Math.min(WINDOW_TOKENS, Math.floor(WINDOW_SCORES / scoresPerToken(generation)));
}

/** For a link with an end that knows no `echo` frames, where a prompt's scores must share one frame. */
export function checkEchoFitsFrame(generation: Generation, promptLength: number): void {
  const most = Math.floor(MAX_FRAME_BYTES / SCORE_BYTES / scoresPerToken(generation));
  if (!generation.echo || promptLength <= most) return;
  const message =
    `echo: with these logprobs the prompt can have ${most} tokens at most, and it has ` +
    `${promptLength}. The limit goes once the edge and the backends are both upgraded.`;
  throw new OutriderError("request_too_large", message, "echo");
}
