/** Everything said on a link. docs/link.md describes the protocol. */
import { z } from "zod";
import { delta } from "./chat.ts";
import { type Draft, MAX_DRAFT_NODES, ROOT } from "./draft.ts";
import { type ErrorCode, STATUS_BY_CODE } from "./errors.ts";
import { generation, promptRequest, token, tokenList } from "./generation.ts";
import { replicaDownFrames, replicaUpFrames } from "./replica-frames.ts";

export const LINK_VERSION = 1;

/** A backend reports this often, but only while its engine is making progress. */
export const STATUS_PERIOD_MS = 1000;
/** A backend frees a sequence that the edge has not renewed for this long. */
export const LEASE_MS = 10_000;
/** A sequence pauses once it is this many tokens ahead of its reader. */
export const WINDOW_TOKENS = 384;
/** It also pauses once this many `echo` frames are unread. */
export const ECHO_WINDOW_PIECES = 4;

const count = z.int().min(0);
const tag = count;
/** Sequences, each with a position in its answer. */
const positions = z.array(z.tuple([tag, count]));
const chance = z.number().min(0).max(1);

const open = z.object({
  type: z.literal("open"),
  tag,
  /** Places on a backend are shared fairly among tenants. */
  tenant: z.string().default(""),
  generation,
  /** The tokens of an answer that another backend began. */
  committed: tokenList,
  edgeDrafts: z.boolean(),
  /** Whether the edge takes `echo` frames. Release 0.1 does not. */
  echoFrames: z.boolean().optional(),
  /** A smaller window than WINDOW_TOKENS, for an answer whose tokens are large. */
  window: z.int().min(1).optional(),
});

export const MAX_PROPOSED = 64;

/** What every drafter sends. */
export const draftFields = {
  type: z.literal("draft"),
  at: count,
  tokens: z.array(token).max(MAX_DRAFT_NODES),
  parents: z.array(z.int().min(ROOT)),
  chances: z.array(chance),
  /** For a draft that was made on a forecast: it holds only if these tokens come just before `at`. */
  after: z
    .array(token)
    .max(MAX_DRAFT_NODES + 1)
    .optional(),
};

export function checkTree({ tokens, parents, chances }: Draft, context: z.RefinementCtx): void {
  const isWhole = parents.length === tokens.length && chances.length === tokens.length;
  if (isWhole && parents.every((parent, node) => parent < node)) return;
  context.addIssue("a draft must be a tree, with each parent before its children");
}

const draft = z
  .object({
    ...draftFields,
    tag,
    fromDevice: z.boolean().optional(),
    proposals: z
      .array(z.array(z.tuple([token, z.number()])).max(MAX_PROPOSED))
      .max(MAX_DRAFT_NODES + 1)
      .optional(),
  })
  .superRefine(checkTree);

export const upFrame = z.discriminatedUnion("type", [
  open,
  draft,
  z.object({ type: z.literal("device"), tag, isPresent: z.boolean() }),
  z.object({ type: z.literal("cancel"), tag }),
  z.object({ type: z.literal("renew"), read: positions, echoRead: positions.optional() }),
  z.object({ type: z.literal("tokenize"), tag, texts: z.array(z.string()) }),
  /** Asks for a prompt's tokens, which come back as the one document of a `tokens` frame. */
  z.object({ type: z.literal("encode"), tag, request: promptRequest }),
  /** Asks for the text of tokens, special ones included, which comes back in a `text` frame. */
  z.object({ type: z.literal("decode"), tag, tokens: tokenList }),
  ...replicaUpFrames,
]);

const modelInfo = z.object({
  id: z.string(),
  /** Of the weights, the precision and the tokenizer. Equal fingerprints give equal answers. */
  fingerprint: z.string(),
  contextLength: count,
  /** The names of these special tokens, for clients that tokenize remotely. */
  bosToken: z.string().optional(),
  eosToken: z.string().optional(),
  /** False if chats are written as plain turns. Absent in release 0.1. */
  hasChatTemplate: z.boolean().optional(),
  /** The digests name folders of files that the backend serves. */
  drafter: z
    .object({ id: z.string(), digest: z.string(), downloadBytes: count, edgeBytes: count })
    .optional(),
  split: z.object({ digest: z.string(), downloadBytes: count }).optional(),
});

const scoredToken = z.object({ bytes: z.array(count), logprob: z.number() });
const tokenLogprob = scoredToken.extend({
  /** Where the token starts in the answer's text. */
  offset: count,
  top: z.array(scoredToken),
});

/** The scores of a prompt's tokens from `at` on. The first piece has all of the prompt's text. */
const echoPiece = z.object({ at: count, text: z.string(), logprobs: z.array(tokenLogprob) });

const source = z.enum(["edge", "backend", "device"]);

const commit = z.object({
  at: count,
  tokens: tokenList,
  /** The answer's content: no reasoning that was separated, and no calls. */
  text: z.string(),
  /** How much of `text` each token released. */
  lengths: z.array(count),
  /** All that the tokens released, `text` included. Absent if that is only content. */
  deltas: z.array(delta).optional(),
  /** With `deltas`: how much of their joined texts each token released. */
  deltaLengths: z.array(count).optional(),
  logprobs: z.array(tokenLogprob).optional(),
  /** Who drafted each token but the last, which is always the target's own. */
  acceptedFrom: z.array(source),
  /** How many nodes each source had verified, by depth. */
  drafted: z.partialRecord(source, z.array(count)),
  /** In a staged mode: the forecasts that were sent, or the tokens that the middle exit checked. */
  forecasts: count.optional(),
  screened: count.optional(),
  /** The prompt, for a request that asked for it, with the first commit, unless it came in pieces. */
  echo: z.object({ text: z.string(), logprobs: z.array(tokenLogprob).optional() }).optional(),
  finish: z
    .object({
      /** "tool_calls" is a normal end after at least one call. A cut-off call gives "length". */
      reason: z.enum(["stop", "length", "tool_calls"]),
      /** The stop string that ended the answer, if one did. */
      stopSequence: z.string().optional(),
      /** How many of the answer's tokens were reasoning, its markers included. */
      reasoningTokens: count.optional(),
      cachedTokens: count,
      acceptedPredictionTokens: count,
      rejectedPredictionTokens: count,
    })
    .optional(),
});

/** The draft that the backend would like next. */
export const want = z.object({
  nodes: count,
  depth: count,
  /** The chance at which a node pays for itself, and the least that is of any use. */
  price: chance,
  minChance: chance,
  /** What the backend's own draft is worth, at that price. */
  ownWorth: z.number(),
  /** A plain step's time, and how long drafts have been taking to come. */
  stepMs: z.number().min(0),
  lagMs: z.number().min(0),
  /** The longest that drafting and the step may take together, if anyone has a deadline. */
  limitMs: z.number().optional(),
  /** What a draft must clear to be worth sending. Without a bar, a reply is expected. */
  bar: z
    .object({
      /** The tokens committed before it arrives; or else, those lost by waiting for it. */
      lagTokens: count,
      waitTokens: z.number(),
    })
    .optional(),
});

export const forecastFields = {
  type: z.literal("forecast"),
  at: count,
  tokens: tokenList,
  score: chance,
};

export const failure = z.object({
  code: z.enum(Object.keys(STATUS_BY_CODE) as ErrorCode[]),
  message: z.string(),
  param: z.string().optional(),
});

const status = z.object({
  type: z.literal("status"),
  /** This link's sequences. */
  lengths: positions,
  /** The counts are over all links. */
  running: count,
  waiting: count,
  capacity: count,
  draining: z.boolean(),
});

export const downFrame = z.discriminatedUnion("type", [
  z.object({
    type: z.literal("hello"),
    version: z.literal(LINK_VERSION),
    model: modelInfo,
    /** See capabilities.ts. Names that the edge does not know are ignored. */
    capabilities: z.array(z.string()).optional(),
  }),
  z.object({
    type: z.literal("opened"),
    tag,
    prompt: tokenList,
    prediction: tokenList,
    /** Whether a long echo will come in `echo` frames. */
    echoFrames: z.boolean().optional(),
  }),
  echoPiece.extend({ type: z.literal("echo"), tag }),
  z.object({
    type: z.literal("commit"),
    tag,
    commit,
    hints: z.array(z.array(z.tuple([token, chance]))),
    want: want.optional(),
    deviceWant: want.optional(),
  }),
  z.object({ ...forecastFields, tag }),
  z.object({ type: z.literal("error"), tag, failure }),
  z.object({ type: z.literal("tokens"), tag, documents: z.array(tokenList) }),
  z.object({ type: z.literal("text"), tag, text: z.string() }),
  status,
  ...replicaDownFrames,
]);

export type UpFrame = z.infer<typeof upFrame>;
export type DownFrame = z.infer<typeof downFrame>;
export type Frame<T extends (UpFrame | DownFrame)["type"]> = Extract<
  UpFrame | DownFrame,
  { type: T }
>;
export type ModelInfo = z.infer<typeof modelInfo>;
export type TokenLogprob = z.infer<typeof tokenLogprob>;
export type EchoPiece = z.infer<typeof echoPiece>;
export type Source = z.infer<typeof source>;
export type Commit = z.infer<typeof commit>;
export type FinishReason = NonNullable<Commit["finish"]>["reason"];
export type Want = z.infer<typeof want>;
export type Wants = Pick<Frame<"commit">, "want" | "deviceWant">;
export type SentDraft = Omit<Frame<"draft">, "type" | "tag">;
