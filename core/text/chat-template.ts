import { Template } from "@huggingface/jinja";
import { errorMessage, OutriderError } from "../protocol/errors.ts";
import type { Message } from "../protocol/generation.ts";

const SPEAKERS = { system: "System", user: "User", assistant: "Assistant", tool: "Tool" };

/** Turns a conversation into the text that the model continues. */
export class ChatTemplate {
  readonly #template: Template | undefined;
  readonly #variables: Record<string, string>;

  /** `variables` are the names of special tokens, such as `bos_token`. */
  constructor(source: string | undefined, variables: Record<string, string>) {
    try {
      this.#template = source === undefined ? undefined : new Template(source);
    } catch (error) {
      throw new Error(`The model's chat template cannot be read: ${errorMessage(error)}`);
    }
    this.#variables = variables;
  }

  /** True if the model has no template. The plain fallback writes no special tokens. */
  get isPlain(): boolean {
    return this.#template === undefined;
  }

  render(messages: readonly Message[]): string {
    if (!this.#template) return renderPlain(messages);
    try {
      return this.#template.render({ ...this.#variables, messages, add_generation_prompt: true });
    } catch (error) {
      const message = `The model's chat template refuses these messages: ${errorMessage(error)}`;
      throw new OutriderError("invalid_request", message, "messages");
    }
  }
}

/**
 * Renders `User: …` and `Assistant: …` turns. An earlier answer keeps its leading white space, so
 * that its tokens still match the prefix cache.
 */
function renderPlain(messages: readonly Message[]): string {
  const turns = messages.map(({ role, content }) => {
    const gap = role === "assistant" && /^\s/.test(content) ? "" : " ";
    return `${SPEAKERS[role]}:${gap}${content}\n\n`;
  });
  return `${turns.join("")}${SPEAKERS.assistant}:`;
}
