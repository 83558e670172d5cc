/** The conversation: its messages, and the turns that show them. */
import type { SpeculationParams, ToolCall, ToolChatMessage, ToolChatParams } from "../sdk/index.ts";
import { client } from "./connection.ts";
import type { DeviceSwitch } from "./device-switch.ts";
import { create } from "./dom.ts";
import { type Chunks, describeRace, Lane, type Result } from "./lane.ts";
import { readChatFields, readMode, readSampling } from "./settings.ts";

type Ask = (drafter: SpeculationParams["drafter"], more?: object) => Chunks;

export class Conversation {
  readonly #root: HTMLElement;
  readonly #device: DeviceSwitch;
  #messages: ToolChatMessage[] = [];
  #pendingCall: ToolCall | undefined;

  constructor(root: HTMLElement, device: DeviceSwitch) {
    this.#root = root;
    this.#device = device;
  }

  /** The call whose result the next message must be. */
  get pendingCall(): ToolCall | undefined {
    return this.#pendingCall;
  }

  clear(): void {
    this.#messages = [];
    this.#pendingCall = undefined;
    this.#root.replaceChildren();
  }

  /** Sends `text` and shows the answer. A turn that fails or is stopped leaves no trace. */
  async send(text: string, isRace: boolean, signal: AbortSignal): Promise<void> {
    const call = this.#pendingCall;
    const isChat = readMode() !== "text";
    const message: ToolChatMessage = call
      ? { role: "tool", tool_call_id: call.id, content: text }
      : { role: "user", content: text };
    const messages = [...this.#messages, message];
    const sampling = readSampling();
    const fields = readChatFields(call !== undefined);
    const ask: Ask = (drafter, more) => {
      // A race adds nothing to the datastore, or the next race would draft from this answer.
      const speculation = { drafter, trace: true, learn: !isRace };
      const params = { ...sampling, ...more, speculation };
      return isChat
        ? client().chat.stream({ ...params, ...fields, messages } as ToolChatParams, { signal })
        : client().completions.stream({ ...params, prompt: text }, { signal });
    };

    const turn = create("article", "turn", create("p", `message ${message.role}`, text));
    this.#root.append(turn);
    try {
      const result = await this.#answer(turn, ask, isRace, sampling);
      if (isChat) this.#remember(messages, result);
    } catch (error) {
      turn.remove();
      throw error;
    }
  }

  /** A race runs with and then without speculation, so that neither slows the other. */
  async #answer(
    turn: HTMLElement,
    ask: Ask,
    isRace: boolean,
    { max_tokens, seed }: { max_tokens: number; seed: number },
  ): Promise<Result> {
    const speculative = new Lane("speculative");
    const plain = isRace ? new Lane("plain") : undefined;
    turn.append(create("div", "lanes", speculative.element, plain?.element ?? ""));
    turn.scrollIntoView({ block: "nearest" });
    // Prefill the prompt beforehand, or only the second run would hit the prefix cache.
    if (plain) for await (const _ of ask("none", { max_tokens: 1 }));
    // With "auto" the controller might not use the device, and the switch would have no visible effect.
    const on = await this.#device.during(client(), (session) =>
      speculative.play(ask(this.#device.isReady ? "both" : "auto", { session }), max_tokens),
    );
    if (plain) {
      const off = await plain.play(ask("none"), max_tokens);
      turn.append(create("p", "race-result", describeRace(on, off, seed)));
    }
    if (on.isCutOff) turn.append(create("p", "note", "The answer ended at the token limit."));
    return on;
  }

  /** A call that was cut off has no valid arguments, so it stays out of the history. */
  #remember(messages: ToolChatMessage[], { message, isCutOff }: Result): void {
    const tool_calls = isCutOff ? undefined : message.tool_calls;
    this.#messages = [...messages, { ...message, content: message.content ?? "", tool_calls }];
    this.#pendingCall = tool_calls?.[0];
  }
}
