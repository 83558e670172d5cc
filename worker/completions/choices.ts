/** How each of the two routes words a run of commits as a choice. */
import type { Commit, TokenLogprob } from "../../core/link/frames.ts";
import type { ChatChoice, ChatDelta, TextChoice } from "../schema/responses.ts";

export type Ending = TextChoice["finish_reason"];

/** Part of an answer, or all of it. */
export interface Piece {
  index: number;
  commits: Commit[];
  ending: Ending;
  /** The length of the echoed prompt, which comes before every offset. */
  echoLength: number;
}

export function textChoice({ index, commits, ending, echoLength }: Piece): TextChoice {
  const echo = commits[0]?.echo;
  const echoed = echo?.logprobs ?? [];
  const own = commits.flatMap((commit) => commit.logprobs ?? []);
  const all = [...echoed, ...own];
  const nameOf = ({ bytes }: { bytes: number[] }): string => tokenName(bytes, "bytes:");
  // Nothing comes before a prompt's first token, so it has no probability.
  const isFirst = (entry: TokenLogprob): boolean => entry === echoed[0];
  const topOf = (entry: TokenLogprob): Record<string, number> =>
    Object.fromEntries([...entry.top, entry].map((one) => [nameOf(one), one.logprob]));
  const logprobs = {
    tokens: all.map(nameOf),
    token_logprobs: all.map((entry) => (isFirst(entry) ? null : entry.logprob)),
    top_logprobs: all.map((entry) => (isFirst(entry) ? null : topOf(entry))),
    text_offset: [...echoed.map((e) => e.offset), ...own.map((e) => echoLength + e.offset)],
  };
  return {
    index,
    text: (echo?.text ?? "") + textOf(commits),
    logprobs: commits[0]?.logprobs ? logprobs : null,
    finish_reason: ending,
  };
}

export function chatChoice({ index, commits, ending }: Piece): ChatChoice {
  return {
    index,
    message: { role: "assistant", content: textOf(commits), refusal: null },
    logprobs: chatLogprobs(commits),
    finish_reason: ending,
  };
}

/** A piece with no commits opens the message, or else ends it. */
export function chatDelta({ index, commits, ending }: Piece): ChatDelta {
  const empty: ChatDelta["delta"] = ending ? {} : { role: "assistant", content: "" };
  return {
    index,
    delta: commits.length > 0 ? { content: textOf(commits) } : empty,
    logprobs: chatLogprobs(commits),
    finish_reason: ending,
  };
}

function chatLogprobs(commits: Commit[]): ChatChoice["logprobs"] {
  if (!commits[0]?.logprobs) return null;
  const scored = ({ bytes, logprob }: TokenLogprob["top"][number]) => ({
    token: tokenName(bytes, ""),
    logprob,
    bytes,
  });
  const content = commits
    .flatMap((commit) => commit.logprobs ?? [])
    .map((entry) => ({ ...scored(entry), top_logprobs: entry.top.map(scored) }));
  return { content, refusal: null };
}

function textOf(commits: Commit[]): string {
  return commits.map((commit) => commit.text).join("");
}

const strictUtf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** A token that is only part of a character is spelled in escapes, as OpenAI spells it. */
function tokenName(bytes: number[], prefix: string): string {
  try {
    return strictUtf8.decode(Uint8Array.from(bytes));
  } catch {
    return prefix + bytes.map((byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");
  }
}
