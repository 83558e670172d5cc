/** Checks that Outrider and llama-server agree on a GGUF file's prompt tokens and greedy text. */

import type { Vocabulary } from "../../core/scheduler/model.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import { GgufTokenizer } from "../../gpu-backend/engines/llama-cpp/tokenizer.ts";
import { findGguf } from "../../gpu-backend/model-files/gguf.ts";
import { MODES, startRig } from "../live/rig.ts";
import { readPrompts } from "../prompts.ts";
import type { Report } from "../report.ts";
import { ask, type Server } from "./chat-client.ts";
import type { PeerFlags } from "./versus.ts";

interface Choice {
  bytes: number[];
  /**
   * Only llama-server sends this. It is needed because that server gives special tokens no bytes.
   */
  id?: number;
  logprob: number;
}

interface Completion {
  choices: [{ message: { content: string }; logprobs: { content: Position[] } }];
  usage: { prompt_tokens: number };
}

type Position = Choice & { top_logprobs: Choice[] };

export async function* parity(flags: PeerFlags): AsyncGenerator<Report> {
  const [peer] = flags.peer;
  if (!peer) throw new Error("Give the address of llama-server with --peer.");
  await using rig = await startRig(flags);
  const tokenizer = new GgufTokenizer((await findGguf(flags.model, () => {})).paths[0]!);
  const vocabulary = toVocabulary(tokenizer.vocabulary());
  const total = { prompts: 0, same_prompt_tokens: 0, same_text: 0 };
  const partings: Report["rows"] = [];

  for (const { prompt } of flags.prompts.flatMap(readPrompts).slice(0, flags.count)) {
    const messages = [{ role: "user" as const, content: prompt }];
    const body = {
      messages,
      temperature: 0,
      max_tokens: flags.maxTokens,
      logprobs: true,
      top_logprobs: 5,
    };
    const chat = (server: Server, extra: object): Promise<Completion> =>
      ask(server, "/v1/chat/completions", { ...body, ...extra });
    // A cached prefix changes how the prompt is batched, and so the last bits of its logits.
    const uncached = { speculation: MODES.off, cache_salt: crypto.randomUUID() };
    const ours = await chat({ name: "Outrider", url: rig.url }, uncached);
    const theirs = await chat(peer, { cache_prompt: false });

    const tokens = tokenizer.encodePrompt({ messages });
    const isSameLength = [ours, theirs].every(({ usage }) => usage.prompt_tokens === tokens.length);
    const isSamePrompt =
      isSameLength && String(tokens) === String(await tokenizeOnPeer(peer, messages));
    total.prompts++;
    total.same_prompt_tokens += Number(isSamePrompt);
    if (ours.choices[0].message.content === theirs.choices[0].message.content) total.same_text++;
    else partings.push({ prompt: total.prompts, ...parting(vocabulary, ours, theirs) });
  }
  yield { title: `Greedy answers beside ${peer.name}'s`, rows: [total] };
  if (partings.length > 0)
    yield { title: "Where they part: by how much each prefers its own token", rows: partings };
}

async function tokenizeOnPeer(peer: Server, messages: object[]): Promise<number[]> {
  const { prompt } = await ask<{ prompt: string }>(peer, "/apply-template", { messages });
  const body = { content: prompt, add_special: true };
  return (await ask<{ tokens: number[] }>(peer, "/tokenize", body)).tokens;
}

function parting(vocabulary: Vocabulary, ...completions: Completion[]): Report["rows"][number] {
  const [ours, theirs] = completions.map(({ choices }) => choices[0].logprobs.content);
  const describeChoice = (choice?: Choice): string =>
    String(choice?.id === undefined ? choice?.bytes : vocabulary.bytesOf(choice.id));
  const at = ours!.findIndex((own, i) => describeChoice(own) !== describeChoice(theirs![i]));
  const margin = (own?: Position, other?: Position): number =>
    (own?.logprob ?? Number.NaN) -
    (own?.top_logprobs.find((one) => describeChoice(one) === describeChoice(other))?.logprob ??
      Number.NaN);
  return {
    token: at,
    our_margin: margin(ours![at], theirs![at]),
    their_margin: margin(theirs![at], ours![at]),
  };
}
