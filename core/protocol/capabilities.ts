/**
 * What a backend can do beyond the first release, as it says in `hello`. A backend ignores fields
 * that it does not know, so the edge sends a request only to one that has all it needs.
 */
import { type Generation, type PromptRequest, waitsForEdge } from "./generation.ts";

/** What every backend of the first release can do. A backend that cannot says `no_` and the name. */
const ASSUMED = ["prompt_scores", "rejection_sampling", "awaited_drafts", "deadlines"] as const;

type Assumed = (typeof ASSUMED)[number];

export type Capability =
  /** Tools, calls and their results */
  | "tools"
  /** Answers and calls that are constrained to a schema */
  | "grammar"
  /** Reasoning in messages, a template's own options, `suffix`, and the other prompt options */
  | "prompt_options"
  /** `stopTokenIds`, `includeStop` and `keepSpecialTokens` */
  | "output_options"
  | "repetition_penalty"
  /** The `encode` and `decode` frames */
  | "tokenizer"
  /** Replicas of datastores */
  | "replicas"
  | Assumed
  | `no_${Assumed}`;

/** A capability, with the request field that asks for it. */
export interface Requirement {
  capability: Capability;
  param: string;
}

type Check = [isNeeded: boolean, capability: Capability, param: string];

/** Lists what a backend must have to honour every field. It is empty for a plain request. */
export function listRequirements(generation: Generation): Requirement[] {
  const {
    responseFormat,
    sampling,
    speculation,
    slo,
    stopTokenIds = [],
    includeStop,
    keepSpecialTokens,
  } = generation;
  return [
    ...listPromptRequirements(generation),
    ...select([
      [constrainsCalls(generation), "grammar", "tool_choice"],
      [responseFormat !== undefined, "grammar", "response_format"],
      [(sampling.repetitionPenalty ?? 1) !== 1, "repetition_penalty", "repetition_penalty"],
      [stopTokenIds.length > 0, "output_options", "stop_token_ids"],
      [includeStop === true, "output_options", "include_stop_str_in_output"],
      [keepSpecialTokens === true, "output_options", "skip_special_tokens"],
      [generation.echo && generation.topLogprobs !== undefined, "prompt_scores", "echo"],
      [speculation.isSampled === true, "rejection_sampling", "speculation"],
      [waitsForEdge(speculation), "awaited_drafts", "speculation"],
      [(slo?.ttftMs ?? slo?.tpotMs) !== undefined, "deadlines", "slo"],
    ]),
  ];
}

/** Returns the first requirement that a backend does not meet. */
export function findUnmet(
  requirements: readonly Requirement[],
  capabilities: readonly string[] = [],
): Requirement | undefined {
  return requirements.find(({ capability }) =>
    ASSUMED.some((one) => one === capability)
      ? capabilities.includes(`no_${capability}`)
      : !capabilities.includes(capability),
  );
}

/** Whether any call must follow a grammar: a call is forced, or a tool is strict. */
export function constrainsCalls({
  tools = [],
  toolChoice = "auto",
}: Pick<Generation, "tools" | "toolChoice">): boolean {
  if (tools.length === 0 || toolChoice === "none") return false;
  return toolChoice !== "auto" || tools.some((tool) => tool.strict);
}

export function listPromptRequirements(request: PromptRequest): Requirement[] {
  const messages = "messages" in request.input ? request.input.messages : [];
  const hasCalls = messages.some((one) => one.role === "tool" || one.toolCalls?.length);
  return select([
    [Boolean(request.tools?.length), "tools", "tools"],
    [hasCalls, "tools", "messages"],
    [messages.some((one) => one.reasoning), "prompt_options", "messages"],
    [request.templateKwargs !== undefined, "prompt_options", "chat_template_kwargs"],
    [request.reasoningEffort !== undefined, "prompt_options", "reasoning_effort"],
    [request.continueFinalMessage === true, "prompt_options", "continue_final_message"],
    [request.addGenerationPrompt === false, "prompt_options", "add_generation_prompt"],
    [request.addSpecialTokens !== undefined, "prompt_options", "add_special_tokens"],
    [request.suffix !== undefined, "prompt_options", "suffix"],
    [request.truncatePromptTokens !== undefined, "prompt_options", "truncate_prompt_tokens"],
  ]);
}

function select(checks: readonly Check[]): Requirement[] {
  return checks.flatMap(([isNeeded, capability, param]) => (isNeeded ? { capability, param } : []));
}
