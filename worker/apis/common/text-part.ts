import { z } from "zod";
import { optional, supportedEnum, text } from "../../schema/fields.ts";

/** A part of a message in OpenAI's APIs, reduced to its text. A part of `mediaTypes` is refused by name. */
export function textPart(
  textTypes: [string, ...string[]],
  mediaTypes: string[],
): z.ZodType<string> {
  return z
    .object({
      type: supportedEnum(textTypes, mediaTypes),
      text: optional(text),
      refusal: optional(text),
    })
    .refine((one) => (one.text ?? one.refusal) !== undefined, { path: ["text"] })
    .transform((one) => one.text ?? one.refusal!);
}
