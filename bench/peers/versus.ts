/** Outrider, with and without speculation, beside other servers. They take turns on each prompt. */
import { median, quantile, sum } from "../../core/average.ts";
import { type BenchFlags, interleave, MODES, repeat, startRig } from "../live/rig.ts";
import { isLooping } from "../live/workloads.ts";
import { type Prompt, readPrompts } from "../prompts.ts";
import type { Report } from "../report.ts";
import { type Answer, firstModel, type Server, timeChat } from "./chat-client.ts";

export interface VersusFlags extends Omit<BenchFlags, "rounds"> {
  peer: Server[];
  prompts: string;
  count: number;
  warm: number;
  streams: number;
  temperature: number;
  maxTokens: number;
}

type Numbered = Prompt & { seed: number };
type Contender = (burst: Numbered[]) => Promise<Answer[]>;
/** Each contender's answers to one burst. */
type Round = Record<string, Answer[]>;

const [PLAIN, SPECULATIVE] = ["outrider, plain", "outrider"];
const WARM_STREAMS = 8;
/** Shorter answers say little about speed. */
const MIN_TOKENS = 8;

export async function* versus(flags: VersusFlags): AsyncGenerator<Report> {
  const { count, warm, streams, temperature } = flags;
  const prompts = readPrompts(flags.prompts).map((prompt, seed) => ({ ...prompt, seed }));
  if (count + warm > prompts.length)
    throw new Error(`--count and --warm come to more than the ${prompts.length} prompts.`);
  const peers: Record<string, Contender> = {};
  for (const server of flags.peer) peers[server.name] = await contender(server, flags, () => ({}));

  await using rig = await startRig(flags);
  // The two modes share a backend, and must not share cached prompts.
  const ours = (mode: keyof typeof MODES, learn: boolean): Promise<Contender> =>
    contender({ name: "Outrider", url: rig.url }, flags, ({ prediction }) => ({
      ...{ speculation: { ...MODES[mode], learn }, cache_salt: mode },
      prediction: prediction && { type: "content", content: prediction },
    }));

  const warming = { ...peers, [SPECULATIVE]: await ours("on", true) };
  await interleave(burstsOf(prompts.slice(count, count + warm), WARM_STREAMS), warming);
  const all = {
    [PLAIN]: await ours("off", false),
    [SPECULATIVE]: await ours("on", false),
    ...peers,
  };
  await interleave([[{ prompt: "Say hello.", seed: 0 }]], all);
  const rounds = await interleave(burstsOf(prompts.slice(0, count), streams), all);
  yield {
    title: `${count} prompts, ${streams} at a time, at temperature ${temperature}, after ${warm} others`,
    rows: Object.keys(all).map((name) => summary(name, rounds)),
  };
}

async function contender(
  server: Server,
  { temperature, maxTokens }: VersusFlags,
  extra: (prompt: Prompt) => object,
): Promise<Contender> {
  const model = await firstModel(server);
  // Some servers filter by default, which would make their text easier to draft.
  const sampling = { temperature, top_p: 1, top_k: 0, min_p: 0, max_tokens: maxTokens };
  const one = (numbered: Numbered): Promise<Answer> => {
    const messages = [{ role: "user", content: numbered.prompt }];
    return timeChat(server, {
      model,
      messages,
      seed: numbered.seed,
      ...sampling,
      ...extra(numbered),
    });
  };
  return (burst) => Promise.all(burst.map(one));
}

function burstsOf<T>(items: T[], size: number): T[][] {
  return repeat(Math.ceil(items.length / size), (i) => [items.slice(i * size, (i + 1) * size)]);
}

/** One stream's speed counts from its first token. A burst's is its throughput, prompts and all. */
function speedOf(burst: Answer[]): number | undefined {
  const tokens = sum(burst.map((answer) => answer.tokens));
  if (burst.length > 1) return (1000 * tokens) / Math.max(...burst.map((one) => one.totalMs));
  const [answer] = burst as [Answer];
  if (loops(answer) || tokens < MIN_TOKENS) return undefined;
  return (1000 * (tokens - 1)) / (answer.totalMs - answer.firstTokenMs);
}

function summary(name: string, rounds: Round[]): Report["rows"][number] {
  const answersOf = (who: string): Answer[] => rounds.flatMap((round) => round[who]!);
  const [answers, plain] = [answersOf(name), answersOf(PLAIN)];
  const speeds = rounds.flatMap((round) => speedOf(round[name]!) ?? []);
  const ratios = rounds.flatMap((round) => {
    const [own, base] = [speedOf(round[name]!), speedOf(round[PLAIN]!)];
    return own && base ? own / base : [];
  });
  return {
    server: name,
    tokens_per_s: median(speeds),
    over_plain: median(ratios),
    lower_quartile: quantile(ratios, 0.25),
    upper_quartile: quantile(ratios, 0.75),
    pairs: ratios.length,
    first_token_ms: median(answers.map((answer) => answer.firstTokenMs).filter(Number.isFinite)),
    looping: `${answers.filter(loops).length}/${answers.length}`,
    same_text: `${answers.filter(({ text }, i) => text === plain[i]!.text).length}/${answers.length}`,
  };
}

function loops({ text }: Answer): boolean {
  return isLooping(text.split(/\s+/));
}
