/** The parts of a conversation that every API has, under names of its own. */
import { z } from "zod";
import { jsonObject, optional } from "../../schema/fields.ts";

export const MAX_MESSAGES = 4096;
export const MAX_PARTS = 256;

export const reasoningEffort = z.enum(["none", "minimal", "low", "medium", "high", "xhigh", "max"]);

export const templateKwargs = optional(
  jsonObject.describe("Variables for the chat template, such as enable_thinking."),
);

/** The link takes a template's variables as JSON text, and only if there are any. */
export function encodeTemplateKwargs(variables: object | undefined): string | undefined {
  const json = JSON.stringify(variables ?? {});
  return json === "{}" ? undefined : json;
}

const BILLING_LINE = /^x-anthropic-billing-header:(?: *[\w-]+=[^;\s]*;?){0,32} *\n*/gm;

/**
 * Removes the billing line that Claude Code puts in its system prompt. The line differs with each
 * request, so no prefix after it could be reused.
 */
export function dropBillingLine(systemPrompt: string): string {
  return systemPrompt.replace(BILLING_LINE, "");
}
