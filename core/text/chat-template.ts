import type { Message } from "../protocol/chat.ts";
import { errorMessage, OutriderError } from "../protocol/errors.ts";
import type { PromptOptions } from "../protocol/generation.ts";
import { adaptToTraits, REPAIRS } from "./chat/adapt.ts";
import {
  type Conversation,
  type Escape,
  readConversation,
  readObject,
  toMessageValue,
  toToolValue,
} from "./chat/conversation.ts";
import { findTraits, type Subject, type TemplateTraits } from "./chat/traits.ts";
import { IterationLimitError, Template } from "./jinja/template.ts";
import { type Keywords, toText, type Value } from "./jinja/values.ts";
import { REASONING_FORMATS } from "./tools/formats.ts";

export interface TemplateOptions extends Partial<Pick<Subject, "hasToken" | "toolFormat">> {
  /** A second template, for chats with tools. */
  toolSource?: string;
  /** The time that a template may write into the prompt. */
  now?(): Date;
}

const SPEAKERS = { system: "System", user: "User", assistant: "Assistant", tool: "Tool" };
/** Marks where a message that is continued ends. Its space shows whether the template trims. */
const CONTINUE_HERE = "CONTINUE_FINAL_MESSAGE_TAG ";

/** Turns a conversation into the text that the model continues. */
export class ChatTemplate {
  readonly traits: TemplateTraits;
  readonly #template: Template | undefined;
  readonly #toolTemplate: Template | undefined;
  readonly #variables: Record<string, string>;
  readonly #now: () => Date;

  /** `variables` are the names of special tokens, such as `bos_token`. */
  constructor(
    source: string | undefined,
    variables: Record<string, string>,
    options: TemplateOptions = {},
  ) {
    const { toolSource, toolFormat, hasToken = () => false, now = () => new Date() } = options;
    this.#template = parse(source);
    this.#toolTemplate = parse(toolSource) ?? this.#template;
    this.#variables = variables;
    this.#now = now;
    const prompting = new Map([["add_generation_prompt", true]]);
    this.traits = findTraits({
      source: [source, toolSource].join("\n"),
      render: (conversation, asText) => this.#renderOnce(conversation, prompting, asText),
      hasToken,
      toolFormat,
    });
  }

  /** True if the model has no template. The plain fallback writes no special tokens. */
  get isPlain(): boolean {
    return this.#template === undefined;
  }

  /** Every text that a user wrote passes through `protect` before the template sees it. */
  render(
    messages: readonly Message[],
    options: PromptOptions = {},
    protect: Escape = (text) => text,
  ): string {
    const { tools = [], toolChoice, continueFinalMessage, reasoningEffort } = options;
    const conversation = readConversation(messages, toolChoice === "none" ? [] : tools, protect);
    if (continueFinalMessage) conversation.turns.at(-1)!.content += CONTINUE_HERE;
    const variables = this.#readVariables(options, protect);
    const text = this.#renderRepairing(adaptToTraits(conversation, this.traits), variables);
    if (continueFinalMessage) return cutAtContinuation(text);
    const switchesOff = reasoningEffort === "none" && variables.get("enable_thinking") === false;
    return switchesOff ? this.#closeReasoning(text) : text;
  }

  #readVariables(options: PromptOptions, protect: Escape): Keywords {
    const {
      templateKwargs = "{}",
      reasoningEffort,
      continueFinalMessage,
      addGenerationPrompt = true,
    } = options;
    const variables: Keywords = new Map();
    if (reasoningEffort !== undefined) {
      const isOn = reasoningEffort !== "none";
      // Each family has its own switch. gpt-oss has none, and gets its lowest effort.
      const lowest = this.traits.formats.reasoning === "gpt-oss" ? "low" : "none";
      variables.set("enable_thinking", isOn).set("thinking", isOn);
      variables.set("reasoning_effort", isOn ? protect(reasoningEffort) : lowest);
      if (!isOn) variables.set("thinking_budget", 0);
    }
    for (const [name, value] of readObject(templateKwargs, "chat_template_kwargs", protect))
      variables.set(toText(name), value);
    return variables.set("add_generation_prompt", addGenerationPrompt && !continueFinalMessage);
  }

  /** Reports the first error, which is about the messages as they were sent. */
  #renderRepairing(original: Conversation, variables: Keywords): string {
    const errors: unknown[] = [];
    const attempt = (conversation: Conversation, keywords: Keywords): string | undefined => {
      try {
        return this.#renderOnce(conversation, keywords, this.traits.argumentsAsText);
      } catch (error) {
        // The limit is for the request. Every further attempt would take as long again.
        if (error instanceof IterationLimitError) throw refuseMessages(error);
        errors.push(error);
        return undefined;
      }
    };
    // A template may know other levels of effort than the APIs do.
    const effortless = new Map([...variables].filter(([name]) => name !== "reasoning_effort"));
    for (const keywords of effortless.size < variables.size
      ? [variables, effortless]
      : [variables]) {
      let conversation = original;
      let text = attempt(conversation, keywords);
      for (const repair of REPAIRS) {
        if (text !== undefined) break;
        conversation = repair(conversation);
        text = attempt(conversation, keywords);
      }
      if (text !== undefined) return text;
    }
    throw refuseMessages(errors[0]);
  }

  #renderOnce(
    { turns, tools }: Conversation,
    keywords: Keywords,
    argumentsAsText: boolean,
  ): string {
    const template = tools.length > 0 ? this.#toolTemplate : this.#template;
    if (!template) return renderPlain(turns, keywords.get("add_generation_prompt") === true);
    const variables = new Map<string, Value>([
      ["documents", null],
      ...keywords,
      ...Object.entries(this.#variables),
      ["messages", turns.map((turn) => toMessageValue(turn, argumentsAsText))],
      ["tools", tools.length > 0 ? tools.map(toToolValue) : null],
    ]);
    try {
      return template.render(variables, this.#now());
    } catch (error) {
      if (tools.length > 0 || error instanceof IterationLimitError) throw error;
      // A template that was written only for chats with tools needs a list of them.
      return template.render(variables.set("tools", []), this.#now());
    }
  }

  /** Some templates have no switch, and always open the model's reasoning. */
  #closeReasoning(text: string): string {
    const { reasoning } = this.traits.formats;
    const format = reasoning && REASONING_FORMATS[reasoning];
    return format && text.trimEnd().endsWith(format.open) ? `${text}${format.close}\n\n` : text;
  }
}

function parse(source: string | undefined): Template | undefined {
  try {
    return source === undefined ? undefined : new Template(source);
  } catch (error) {
    throw new Error(`The model's chat template cannot be read: ${errorMessage(error)}`);
  }
}

function refuseMessages(cause: unknown): OutriderError {
  const message = `The model's chat template refuses these messages: ${errorMessage(cause)}`;
  return new OutriderError("invalid_request", message, "messages");
}

function cutAtContinuation(text: string): string {
  const at = text.lastIndexOf(CONTINUE_HERE.trim());
  if (at >= 0)
    return text.startsWith(CONTINUE_HERE, at) ? text.slice(0, at) : text.slice(0, at).trimEnd();
  const message =
    "The last message cannot be continued, because the model's chat template leaves it out.";
  throw new OutriderError("invalid_request", message, "continue_final_message");
}

/**
 * Renders `User: …` and `Assistant: …` turns. An earlier answer keeps its leading white space, so
 * that its tokens still match the prefix cache.
 */
function renderPlain(turns: Conversation["turns"], addsPrompt: boolean): string {
  const lines = turns.map(({ role, content }) => {
    const gap = role === "assistant" && /^\s/.test(content) ? "" : " ";
    return `${SPEAKERS[role]}:${gap}${content}\n\n`;
  });
  return lines.join("") + (addsPrompt ? `${SPEAKERS.assistant}:` : "");
}
