/** Everything said between a Session and a device that drafts for it. See docs/link.md. */
import { z } from "zod";
import { checkTree, draftFields, forecastFields, want } from "../../protocol/frames.ts";
import { speculation, tokenList } from "../../protocol/generation.ts";

export const DEVICE_PROTOCOL = "outrider.device.v1";
export const MAX_DEVICE_FRAME_BYTES = 8192;
/** WebSocket close codes after which a device does not come back. */
export const CLOSED = { badFrame: 4400, unauthorized: 4401, sessionEnded: 4404, replaced: 4409 };

export const toDevice = z.discriminatedUnion("type", [
  z.object({
    type: z.literal("open"),
    prompt: tokenList,
    output: tokenList,
    speculation,
    seed: z.number(),
    choice: z.int(),
    temperature: z.number(),
  }),
  z.object({ type: z.literal("commit"), tokens: tokenList, want: want.optional() }),
  z.object(forecastFields),
  z.object({ type: z.literal("end") }),
]);

export const fromDevice = z.object(draftFields).superRefine(checkTree);

export type ToDevice = z.infer<typeof toDevice>;
export type FromDevice = z.infer<typeof fromDevice>;
/** What a Session tells the Dispatcher about its device. */
export type DeviceNews = FromDevice | { type: "presence"; isPresent: boolean };
