/** The `content` of a message or a prediction: text, or a list of parts that are each reduced to text. */
import { z } from "zod";
import { list, optional, supportedEnum, text } from "../../schema/fields.ts";
import { MAX_PARTS } from "../common/prompt.ts";

export const contentPart = z
  .object({
    type: supportedEnum(
      ["text", "refusal"],
      ["image_url", "input_audio", "audio_url", "file", "video_url", "input_video"],
    ),
    text: optional(text),
    refusal: optional(text),
  })
  .refine((one) => one[one.type] !== undefined, { path: ["text"] })
  .transform((one) => one[one.type]!);

export const content = z.union(
  [text, list(contentPart, 0, MAX_PARTS)],
  "expected text or a list of parts",
);
