/**
 * How each family of models writes tool calls and reasoning. The parser, the grammar and the writer
 * all work from these tables. Text is exactly as the family's chat template writes it, because the
 * grammar forces it. The parser ignores differences in white space, except inside values.
 */

/** Arguments that are written one by one: `keyStart` key `keyEnd` value `valueEnd`. */
export interface PairSyntax {
  keyStart: string;
  keyEnd: string;
  /** Replaces `keyEnd` when the value is JSON and not raw text. */
  jsonKeyEnd?: string;
  /** Empty if values delimit themselves. Otherwise strings are raw, and the schema gives types. */
  valueEnd: string;
  between?: string;
  /** Encloses a raw string, where values delimit themselves. */
  quote?: string;
  sortsKeys?: boolean;
}

/** An answer's calls are: `before`, each call with `between` between them, and `after`. */
export interface ToolFormat {
  before?: string;
  between?: string;
  after?: string;
  callStart: string;
  callEnd: string;
  /** Follows the name. Absent: the call is one JSON object that holds its name and arguments. */
  nameEnd?: string;
  /** The keys of that object. Absent: "name" and "arguments". */
  keys?: { name: string; arguments: string };
  /** An id that comes between the name and `nameEnd`. */
  id?: { start: string; pattern: string };
  /** Absent: the arguments are JSON. */
  pairs?: PairSyntax;
  /** May come first, and means nothing. */
  optionalStart?: string;
  /** The model makes one call in each turn. */
  isSingle?: boolean;
}

export interface ReasoningFormat {
  open: string;
  close: string;
  /** For gpt-oss, whose answer is a list of messages, each with a header that names its channel. */
  channels?: { headerEnd: string; messageEnd: string; contentStart: string };
}

const HERMES = { callStart: "<tool_call>\n", callEnd: "\n</tool_call>", between: "\n" };
const jsonList = (start: string, end: string): ToolFormat => ({
  before: `${start}[`,
  between: ", ",
  after: `]${end}`,
  callStart: "",
  callEnd: "",
});
const MISTRAL = { callStart: "[TOOL_CALLS]", nameEnd: "[ARGS]", callEnd: "" };
const DEEPSEEK = { before: "<｜tool▁calls▁begin｜>", after: "<｜tool▁calls▁end｜>" };
const dsml = (wrapper: string): ToolFormat => ({
  before: `<｜DSML｜${wrapper}>\n`,
  between: "\n",
  after: `\n</｜DSML｜${wrapper}>`,
  callStart: '<｜DSML｜invoke name="',
  nameEnd: '">',
  callEnd: "\n</｜DSML｜invoke>",
  pairs: {
    keyStart: '\n<｜DSML｜parameter name="',
    keyEnd: '" string="true">',
    jsonKeyEnd: '" string="false">',
    valueEnd: "</｜DSML｜parameter>",
  },
});
const glm = (gap: string, suffix = ""): ToolFormat => ({
  between: gap,
  callStart: `<tool_call${suffix}>`,
  nameEnd: "",
  callEnd: `${gap}</tool_call${suffix}>`,
  pairs: {
    keyStart: `${gap}<arg_key${suffix}>`,
    keyEnd: `</arg_key${suffix}>${gap}<arg_value${suffix}>`,
    valueEnd: `</arg_value${suffix}>`,
  },
});
const functionTags = (tag: string, gap: string): ToolFormat => ({
  between: "\n",
  callStart: `<${tag}>\n<function=`,
  nameEnd: ">",
  callEnd: `\n</function>\n</${tag}>`,
  pairs: { keyStart: "\n<parameter=", keyEnd: `>${gap}`, valueEnd: `${gap}</parameter>` },
});

/** When several formats can read a template's calls, the first that writes them alike is chosen. */
export const TOOL_FORMATS = {
  hermes: HERMES,
  "qwen3-coder": functionTags("tool_call", "\n"),
  llama3: {
    optionalStart: "<|python_tag|>",
    callStart: "",
    callEnd: "",
    between: "; ",
    keys: { name: "name", arguments: "parameters" },
    isSingle: true,
  },
  mistral: MISTRAL,
  "mistral-ids": { ...MISTRAL, id: { start: "[CALL_ID]", pattern: "[a-zA-Z0-9]{9}" } },
  "mistral-nemo": jsonList("[TOOL_CALLS]", ""),
  "deepseek-v3": {
    ...DEEPSEEK,
    between: "\n",
    callStart: "<｜tool▁call▁begin｜>function<｜tool▁sep｜>",
    nameEnd: "\n```json\n",
    callEnd: "\n```<｜tool▁call▁end｜>",
  },
  "deepseek-v3.1": {
    ...DEEPSEEK,
    callStart: "<｜tool▁call▁begin｜>",
    nameEnd: "<｜tool▁sep｜>",
    callEnd: "<｜tool▁call▁end｜>",
  },
  "deepseek-v3.2": dsml("function_calls"),
  "deepseek-v4": dsml("tool_calls"),
  "glm-4.5": glm("\n"),
  "glm-4.7": glm(""),
  gemma4: {
    callStart: "<|tool_call>call:",
    nameEnd: "{",
    callEnd: "}<tool_call|>",
    pairs: {
      keyStart: "",
      keyEnd: ":",
      valueEnd: "",
      between: ",",
      quote: '<|"|>',
      sortsKeys: true,
    },
  },
  "gpt-oss": {
    callStart: "<|channel|>commentary to=functions.",
    nameEnd: " <|constrain|>json<|message|>",
    callEnd: "",
    isSingle: true,
  },
  "kimi-k2": {
    before: "<|tool_calls_section_begin|>",
    after: "<|tool_calls_section_end|>",
    callStart: "<|tool_call_begin|>functions.",
    id: { start: ":", pattern: "[0-9]{1,4}" },
    nameEnd: "<|tool_call_argument_begin|>",
    callEnd: "<|tool_call_end|>",
  },
  "minimax-m2": {
    before: "<minimax:tool_call>\n",
    between: "\n",
    after: "\n</minimax:tool_call>",
    callStart: '<invoke name="',
    nameEnd: '">',
    callEnd: "\n</invoke>",
    pairs: { keyStart: '\n<parameter name="', keyEnd: '">', valueEnd: "</parameter>" },
  },
  "seed-oss": functionTags("seed:tool_call", ""),
  hunyuan3: {
    ...glm("\n", ":opensource"),
    before: "<tool_calls:opensource>\n",
    after: "\n</tool_calls:opensource>",
    nameEnd: "<tool_sep:opensource>",
  },
  lfm2: {
    ...jsonList("<|tool_call_start|>", "<|tool_call_end|>"),
    nameEnd: "(",
    callEnd: ")",
    pairs: { keyStart: "", keyEnd: "=", valueEnd: "", between: ", " },
  },
  cohere: {
    ...jsonList("<|START_ACTION|>", "<|END_ACTION|>"),
    keys: { name: "tool_name", arguments: "parameters" },
  },
  granite3: jsonList("<|tool_call|>", ""),
  nemotron2: jsonList("<TOOLCALL>", "</TOOLCALL>"),
  apriel: jsonList("<tool_calls>", "</tool_calls>"),
  functionary: { callStart: "<function=", nameEnd: ">", callEnd: "</function>" },
  /** Outrider describes the tools and writes the calls itself, whatever the template can do. */
  generic: HERMES,
} satisfies Record<string, ToolFormat>;

export const REASONING_FORMATS = {
  "gpt-oss": {
    open: "<|channel|>analysis<|message|>",
    close: "<|end|><|start|>assistant",
    channels: {
      headerEnd: "<|message|>",
      messageEnd: "<|end|>",
      contentStart: "<|channel|>final<|message|>",
    },
  },
  gemma4: { open: "<|channel>thought", close: "<channel|>" },
  mistral: { open: "[THINK]", close: "[/THINK]" },
  "seed-oss": { open: "<seed:think>", close: "</seed:think>" },
  "minimax-m3": { open: "<mm:think>", close: "</mm:think>" },
  hunyuan3: { open: "<think:opensource>", close: "</think:opensource>" },
  cohere: { open: "<|START_THINKING|>", close: "<|END_THINKING|>" },
  apriel: { open: "Here are my reasoning steps:", close: "[BEGIN FINAL RESPONSE]" },
  think: { open: "<think>", close: "</think>" },
} satisfies Record<string, ReasoningFormat>;

export type ToolFormatName = keyof typeof TOOL_FORMATS;
export type ReasoningFormatName = keyof typeof REASONING_FORMATS;
export const TOOL_FORMAT_NAMES = Object.keys(TOOL_FORMATS) as ToolFormatName[];

/** A model's formats. Without `tools`, its template writes calls in a form that is not known here. */
export interface FormatNames {
  tools?: ToolFormatName;
  reasoning?: ReasoningFormatName;
}

/** The marker that announces calls. It is empty for a format whose calls are bare JSON. */
export function findTrigger({ before, callStart }: ToolFormat): string {
  return /^[^>\]]*[>\]]?/.exec(before ?? callStart)![0];
}

/** All the literal text of some formats. */
export function listLiterals(value: unknown): string[] {
  if (typeof value === "string") return [value];
  return typeof value === "object" && value ? Object.values(value).flatMap(listLiterals) : [];
}

export const UNKNOWN_TOOL_FORMAT =
  "The format of this model's tool calls is not known, so requests with tools are refused. " +
  "Start the backend with --tool-format generic, or with the name of a format.";
