/** Finds out what a chat template can do, by rendering small conversations with it. */
import { errorMessage } from "../../protocol/errors.ts";
import { AnswerParser } from "../tools/answer-parser.ts";
import { AnswerSyntax } from "../tools/answer-syntax.ts";
import {
  type FormatNames,
  findTrigger,
  REASONING_FORMATS,
  type ReasoningFormatName,
  TOOL_FORMAT_NAMES,
  TOOL_FORMATS,
  type ToolFormatName,
} from "../tools/formats.ts";
import { writeCalls } from "../tools/write-calls.ts";
import { renumberCalls } from "./adapt.ts";
import { type Conversation, readConversation, type Turn } from "./conversation.ts";

export interface TemplateTraits {
  formats: FormatNames;
  /** Whether each of these appears in what it renders. */
  listsTools: boolean;
  writesCalls: boolean;
  writesParallelCalls: boolean;
  writesResults: boolean;
  writesSystem: boolean;
  writesLaterSystem: boolean;
  argumentsAsText: boolean;
  /** Mistral's templates check ids, and Kimi's find a call's name in its id. */
  callIds: "any" | "short" | "kimi";
  /** Why even a one-message chat cannot be rendered. */
  failure?: string;
  /** The template and all that it rendered, which hold every marker that it uses. */
  sample: string;
}

export interface Subject {
  source: string;
  render(conversation: Conversation, argumentsAsText: boolean): string;
  /** Whether the model has an added token of this name. */
  hasToken(name: string): boolean;
  toolFormat?: ToolFormatName;
}

const PARAMETERS =
  '{"type": "object", "properties": {"probe_key": {"type": "string", "description": "A key."}}, "required": ["probe_key"]}';
const TOOL = { name: "probe_tool", description: "A tool.", parameters: PARAMETERS };
const call = (id: string, value: string) => ({
  id,
  name: TOOL.name,
  arguments: `{"probe_key": "${value}"}`,
});
const [FIRST, SECOND] = [
  call("call_number_1", "probe_first"),
  call("call_number_2", "probe_second"),
];

const PROBE = readConversation(
  [
    { role: "system", content: "probe_system" },
    { role: "user", content: "probe_user" },
    { role: "assistant", content: "probe_answer" },
    { role: "assistant", content: "", reasoning: "probe_reasoning", toolCalls: [FIRST] },
    { role: "assistant", content: "", toolCalls: [FIRST, SECOND] },
    { role: "tool", content: "probe_result", name: TOOL.name, toolCallId: FIRST.id },
  ],
  [TOOL],
  (text) => text,
);
const [SYSTEM, USER, ANSWER, ONE_CALL, TWO_CALLS, RESULT] = PROBE.turns as [
  Turn,
  Turn,
  Turn,
  Turn,
  Turn,
  Turn,
];

export function findTraits(subject: Subject): TemplateTraits {
  const rendered = [subject.source];
  let failure: string | undefined;
  const render = (turns: Turn[], hasTools = false, asText = false): string => {
    try {
      rendered.push(subject.render({ turns, tools: hasTools ? PROBE.tools : [] }, asText));
      return rendered.at(-1)!;
    } catch (error) {
      // Only the first and simplest conversation shows that the template itself is at fault.
      if (turns.length === 1 && !hasTools) failure = errorMessage(error);
      return "";
    }
  };
  render([USER]);
  const listing = render([USER], true);
  const writesSystem = render([SYSTEM, USER]).includes(SYSTEM.content);
  const later = { ...SYSTEM, content: "probe_later" };
  const writesLaterSystem =
    render([USER, ANSWER, later, USER]).includes(later.content) &&
    [SYSTEM, later].every(({ content }) => render([SYSTEM, later, USER]).includes(content));

  const ways = [false, true].flatMap((argumentsAsText) =>
    (["any", "short", "kimi"] as const).map((callIds) => {
      const renderCalls = (turn: Turn): string => {
        const turns = [USER, turn, RESULT];
        return render(
          callIds === "any" ? turns : renumberCalls(turns, callIds),
          true,
          argumentsAsText,
        );
      };
      const text = renderCalls(ONE_CALL);
      return { argumentsAsText, callIds, text, renderCalls, format: findToolFormat(text) };
    }),
  );
  const way =
    ways.find(({ format }) => format) ?? ways.find(({ text }) => text.includes("probe_first"));
  const sample = rendered.join("\n");
  const reasoning = findReasoningFormat(sample, subject);
  const listsTools = listing.includes(TOOL.name);
  const mentioned = way ? way.format : findMentionedFormat(listing, subject);
  const native = reasoning === "gpt-oss" ? reasoning : mentioned;
  const tools = subject.toolFormat ?? (listsTools || way?.format ? native : "generic");
  const isNative = tools !== "generic";
  return {
    formats: { tools, reasoning },
    listsTools: isNative && listsTools,
    writesCalls: isNative && way !== undefined,
    writesParallelCalls: way?.renderCalls(TWO_CALLS).includes("probe_second") ?? false,
    writesResults: isNative && (way ?? ways[0]!).text.includes(RESULT.content),
    writesSystem,
    writesLaterSystem,
    argumentsAsText: way?.argumentsAsText ?? false,
    // Kimi's templates number a call themselves, but copy the id of its result.
    callIds: tools === "kimi-k2" ? "kimi" : (way?.callIds ?? "any"),
    failure,
    sample,
  };
}

/** Finds a format that reads the rendered call back, preferring one that writes it exactly so. */
function findToolFormat(text: string): ToolFormatName | undefined {
  const valueAt = text.indexOf("probe_first");
  if (valueAt < 0) return undefined;
  const writesAlike = (name: ToolFormatName): boolean =>
    text.includes(writeCalls(TOOL_FORMATS[name], ONE_CALL.calls));
  const readers = TOOL_FORMAT_NAMES.filter((name) => {
    const trigger = findTrigger(TOOL_FORMATS[name]);
    if (trigger === "") return writesAlike(name);
    const start = text.lastIndexOf(trigger, valueAt);
    return start >= 0 && readsProbe(name, text.slice(start));
  });
  // A format with no marker also matches inside others, so it comes last.
  const marked = readers.filter((name) => findTrigger(TOOL_FORMATS[name]) !== "");
  return marked.find(writesAlike) ?? marked[0] ?? readers[0];
}

function readsProbe(name: ToolFormatName, text: string): boolean {
  const calls = { tools: [TOOL], maxCalls: 1, isConstrained: () => false };
  const syntax = new AnswerSyntax({ tools: name });
  const [first, ...rest] = new AnswerParser({ syntax, start: "after-reasoning", calls }).push(text);
  const args = rest.map((delta) => (delta.type === "arguments" ? delta.text : "")).join("");
  return first?.type === "call" && first.name === TOOL.name && args === FIRST.arguments;
}

/** For a template that lists tools but writes no calls: a format whose marker the model knows. */
function findMentionedFormat(listing: string, { hasToken }: Subject): ToolFormatName | undefined {
  const find = (isKnown: (marker: string) => boolean): ToolFormatName | undefined =>
    TOOL_FORMAT_NAMES.find((name) => {
      const trigger = findTrigger(TOOL_FORMATS[name]);
      return trigger !== "" && isKnown(trigger);
    });
  return find((marker) => listing.includes(marker)) ?? find(hasToken);
}

function findReasoningFormat(
  sample: string,
  { hasToken }: Subject,
): ReasoningFormatName | undefined {
  const names = Object.keys(REASONING_FORMATS) as ReasoningFormatName[];
  const isUsed = (name: ReasoningFormatName): boolean => {
    const { open, close } = REASONING_FORMATS[name];
    return sample.includes(open) || (name !== "gpt-oss" && sample.includes(close));
  };
  return names.find(isUsed) ?? names.find((name) => hasToken(REASONING_FORMATS[name].close));
}
