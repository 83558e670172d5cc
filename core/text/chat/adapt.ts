/**
 * Rewrites a conversation for a template that would refuse it, or would leave part of it out.
 * docs/tools.md lists each rewrite.
 */
import { writeJson } from "../jinja/json.ts";
import type { Dict, Value } from "../jinja/values.ts";
import { TOOL_FORMATS, type ToolFormat } from "../tools/formats.ts";
import { makeShortId, writeCalls } from "../tools/write-calls.ts";
import { type Conversation, type Turn, toDict } from "./conversation.ts";
import type { TemplateTraits } from "./traits.ts";

type Rewrite = (conversation: Conversation) => Conversation;

/** Applies the rewrites that the template is known to need. */
export function adaptToTraits(original: Conversation, traits: TemplateTraits): Conversation {
  const format: ToolFormat = TOOL_FORMATS[traits.formats.tools ?? "generic"];
  let { turns, tools } = original;
  if (!traits.listsTools && tools.length > 0) {
    turns = addInstructions(turns, describeTools(original, format));
    tools = [];
  }
  if (!traits.writesCalls) turns = turns.map((turn) => moveCallsIntoContent(turn, format));
  else if (!traits.writesParallelCalls) turns = separateCalls(turns);
  if (traits.callIds !== "any") turns = renumberCalls(turns, traits.callIds);
  if (!traits.writesResults) turns = moveResultsIntoUserTurns(turns);
  if (!traits.writesLaterSystem) turns = gatherSystemTurns(turns);
  if (!traits.writesSystem) turns = moveSystemIntoUserTurn(turns);
  return { turns, tools };
}

/** Rewrites to try, each on top of the last, for as long as the template raises an error. */
export const REPAIRS: readonly Rewrite[] = [
  fillOptionalFields,
  alternateRoles,
  dropReasoning,
  simplifyTypes,
];

const newTurn = (role: Turn["role"], content: string): Turn => ({ role, content, calls: [] });
const joinTexts = (...texts: string[]): string => texts.filter(Boolean).join("\n\n");

function describeTools({ tools }: Conversation, format: ToolFormat): string {
  const example = { name: "tool_name", arguments: toDict({ argument_name: "value" }) };
  return joinTexts(
    "You can call the tools below. Each has a JSON schema for its arguments.",
    tools.map((tool) => writeJson(tool)).join("\n"),
    "To call a tool, write the call in exactly this form, and then wait for its result:",
    writeCalls(format, [example]),
    "If no tool is needed, answer in plain text.",
  );
}

function addInstructions(turns: readonly Turn[], text: string): Turn[] {
  const [first, ...rest] = turns;
  if (first?.role !== "system") return [newTurn("system", text), ...turns];
  return [{ ...first, content: joinTexts(first.content, text) }, ...rest];
}

function moveCallsIntoContent(turn: Turn, format: ToolFormat): Turn {
  if (turn.calls.length === 0) return turn;
  const content = [turn.content, writeCalls(format, turn.calls)].filter(Boolean).join("\n");
  return { ...turn, content, calls: [] };
}

function moveResultsIntoUserTurns(turns: readonly Turn[]): Turn[] {
  const moved: Turn[] = [];
  for (const [i, turn] of turns.entries()) {
    const text = `<tool_response>\n${turn.content}\n</tool_response>`;
    if (turn.role !== "tool") moved.push(turn);
    else if (turns[i - 1]?.role === "tool") moved.at(-1)!.content += `\n${text}`;
    else moved.push(newTurn("user", text));
  }
  return moved;
}

/** Gives each call a message of its own, followed by its result. */
function separateCalls(turns: readonly Turn[]): Turn[] {
  const separated: Turn[] = [];
  for (let at = 0; at < turns.length; ) {
    const turn = turns[at++]!;
    if (turn.calls.length < 2) {
      separated.push(turn);
      continue;
    }
    const results = new Map<string | undefined, Turn[]>();
    for (; turns[at]?.role === "tool"; at++) {
      const id = turns[at]!.toolCallId;
      results.set(id, [...(results.get(id) ?? []), turns[at]!]);
    }
    for (const [i, call] of turn.calls.entries()) {
      separated.push({ ...(i === 0 ? turn : newTurn("assistant", "")), calls: [call] });
      separated.push(...(results.get(call.id) ?? []));
      results.delete(call.id);
    }
    separated.push(...[...results.values()].flat());
  }
  return separated;
}

export function renumberCalls(turns: readonly Turn[], style: "short" | "kimi"): Turn[] {
  const ids = new Map<string | undefined, string>();
  let count = 0;
  const rename = (id: string, name: string): string => {
    const short = /^[a-zA-Z0-9]{9}$/.test(id) ? id : makeShortId(count);
    ids.set(id, style === "kimi" ? `functions.${name}:${count}` : short);
    count++;
    return ids.get(id)!;
  };
  return turns.map((turn) => ({
    ...turn,
    calls: turn.calls.map((call) => ({ ...call, id: rename(call.id, call.name) })),
    toolCallId: ids.get(turn.toolCallId) ?? turn.toolCallId,
  }));
}

function gatherSystemTurns(turns: Turn[]): Turn[] {
  if (turns.findLastIndex(({ role }) => role === "system") <= 0) return turns;
  const texts = turns.filter(({ role }) => role === "system").map(({ content }) => content);
  return [newTurn("system", joinTexts(...texts)), ...turns.filter(({ role }) => role !== "system")];
}

function moveSystemIntoUserTurn(turns: Turn[]): Turn[] {
  const [first, second, ...rest] = turns;
  if (first?.role !== "system") return turns;
  if (second?.role !== "user") return [{ ...first, role: "user" }, ...turns.slice(1)];
  return [{ ...second, content: joinTexts(first.content, second.content) }, ...rest];
}

/** The API lets a tool omit its description and parameters, and a result omit its tool's name. */
function fillOptionalFields({ turns, tools }: Conversation): Conversation {
  const names = new Map(
    turns.flatMap(({ calls }) => calls.map(({ id, name }) => [id, name] as const)),
  );
  return {
    turns: turns.map((turn) => ({ ...turn, name: turn.name ?? names.get(turn.toolCallId!) })),
    tools: tools.map((tool) =>
      mapParameters(withDefaults(tool, { name: "", description: "" }), (one) =>
        withDefaults(one, { description: "" }),
      ),
    ),
  };
}

/** Hermes's and Command R's templates recurse without end on a list of types. */
function simplifyTypes({ turns, tools }: Conversation): Conversation {
  const simplify = (parameter: Value): Value => {
    const type = parameter instanceof Map && parameter.get("type");
    if (!Array.isArray(type)) return parameter;
    return withDefaults(parameter, {}).set("type", type.find((one) => one !== "null") ?? "string");
  };
  return { turns, tools: tools.map((tool) => mapParameters(tool, simplify)) };
}

function withDefaults(value: Value, defaults: Record<string, Value>): Dict {
  return new Map([...toDict(defaults), ...(value instanceof Map ? value : [])]);
}

function mapParameters(tool: Dict, change: (parameter: Value) => Value): Dict {
  const schema = withDefaults(tool.get("parameters"), { type: "object" });
  const properties = Array.from(
    withDefaults(schema.get("properties"), {}),
    ([key, one]) => [key, change(one)] as const,
  );
  return new Map(tool).set("parameters", schema.set("properties", new Map(properties)));
}

/** Joins neighbouring messages of one role, and starts with the user. */
function alternateRoles({ turns, tools }: Conversation): Conversation {
  const joined: Turn[] = [];
  for (const turn of gatherSystemTurns(turns)) {
    const last = joined.at(-1);
    if (turn.role === "assistant" && (last?.role ?? "system") === "system") {
      joined.push(newTurn("user", ""), turn);
    } else if (last?.role === turn.role && turn.role !== "tool") {
      const [content, calls] = [
        joinTexts(last.content, turn.content),
        [...last.calls, ...turn.calls],
      ];
      joined[joined.length - 1] = { ...last, content, calls };
    } else {
      // Mistral's templates want an assistant's message between a result and the user's next one.
      if (last?.role === "tool" && turn.role === "user") joined.push(newTurn("assistant", " "));
      joined.push(turn);
    }
  }
  return { turns: joined, tools };
}

/** gpt-oss's template takes either reasoning or content beside a call. */
function dropReasoning({ turns, tools }: Conversation): Conversation {
  const drop = (turn: Turn): Turn =>
    turn.content && turn.calls.length > 0 ? { ...turn, reasoning: undefined } : turn;
  return { turns: turns.map(drop), tools };
}
