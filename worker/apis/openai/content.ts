/** The `content` of a message or a prediction: text, or a list of parts that are each reduced to text. */
import { z } from "zod";
import { list, text } from "../../schema/fields.ts";
import { MAX_PARTS } from "../common/prompt.ts";
import { textPart } from "../common/text-part.ts";

const typedPart = textPart(
  ["text", "input_text", "output_text", "refusal"],
  ["image_url", "input_audio", "audio_url", "file", "video_url", "input_video"],
);

/** vLLM also takes a bare string as a part. */
export const contentPart = z.preprocess(
  (value) => (typeof value === "string" ? { type: "text", text: value } : value),
  typedPart,
);

export const content = z.union(
  [text, list(contentPart, 0, MAX_PARTS)],
  "expected text or a list of parts",
);
