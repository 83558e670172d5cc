/** The prompt as a request with `echo` gets it back: its text, and its tokens' scores if asked for. */

import { type Commit, ECHO_WINDOW_PIECES, type EchoPiece } from "../protocol/frames.ts";
import type { Generation } from "../protocol/generation.ts";
import { checkEchoFitsFrame, echoPieceTokens } from "../protocol/limits.ts";
import { OutputProcessor, unscored } from "../text/output-processor.ts";
import type { Scored, Vocabulary } from "./model.ts";

export interface PromptEchoOptions {
  generation: Generation;
  prompt: readonly number[];
  vocabulary: Vocabulary;
  /** Absent if the edge takes no `echo` frames. The scores then all go with the first commit. */
  send: ((piece: EchoPiece) => void) | undefined;
}

export class PromptEcho {
  /** How many of the prompt's tokens the client has read the scores of. */
  #ackedLength = 0;
  readonly #options: PromptEchoOptions;
  readonly #decoder: OutputProcessor;
  readonly #pieceTokens: number;
  /** Nothing comes before the first token, so it has no score. */
  readonly #unsent: Scored[];
  #sent = 0;

  constructor(options: PromptEchoOptions) {
    const { generation, prompt, send } = options;
    if (!send) checkEchoFitsFrame(generation, prompt.length);
    this.#options = options;
    this.#decoder = this.#newDecoder();
    this.#pieceTokens = send ? echoPieceTokens(generation) : Number.POSITIVE_INFINITY;
    this.#unsent = [unscored(prompt[0]!)];
  }

  /** How many tokens after the first have been scored. */
  get scored(): number {
    return this.#sent + this.#unsent.length - 1;
  }

  get isPaused(): boolean {
    return this.#sent - this.#ackedLength >= ECHO_WINDOW_PIECES * this.#pieceTokens;
  }

  acknowledge(length: number): void {
    this.#ackedLength = Math.max(this.#ackedLength, length);
  }

  /**
   * Takes the scores of the tokens after the one at `start`, and sends those that fill a piece. A
   * prompt that was preempted is prefilled again, and the scores that it already has are skipped.
   */
  add(start: number, scores: readonly Scored[]): void {
    this.#unsent.push(...scores.slice(this.scored - start));
    while (this.#unsent.length > this.#pieceTokens) this.#options.send!(this.#nextPiece());
  }

  /** What the first commit carries: the whole echo, unless it has gone in pieces. */
  finish(): Commit["echo"] {
    if (this.#options.generation.topLogprobs === undefined) return { text: this.#text() };
    const { at, ...last } = this.#nextPiece();
    if (at === 0) return last;
    this.#options.send!({ at, ...last });
    return undefined;
  }

  #nextPiece(): EchoPiece {
    const at = this.#sent;
    const { logprobs } = this.#decoder.commit(this.#unsent.splice(0, this.#pieceTokens));
    this.#sent += logprobs.length;
    return { at, text: at === 0 ? this.#text() : "", logprobs };
  }

  #text(): string {
    const { generation, prompt } = this.#options;
    const { input } = generation;
    return "text" in input ? input.text : this.#newDecoder().replay(prompt);
  }

  #newDecoder(): OutputProcessor {
    const { vocabulary, prompt } = this.#options;
    return new OutputProcessor(vocabulary, { maxTokens: prompt.length, stop: [], ignoreEos: true });
  }
}
