/** Compares Outrider, with and without speculation, with other servers, interleaved by prompt. */

import { basename } from "node:path";
import { median, quantile, sum } from "../../core/util/statistics.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { residentMb } from "../live/memory.ts";
import { interleave, MODES, type Rig, repeat, startRig } from "../live/rig.ts";
import { isLooping } from "../live/workloads.ts";
import { type Prompt, readPrompts, readSystemMessage } from "../prompts.ts";
import type { Report } from "../report.ts";
import { type Answer, firstModel, type Server, timeChat } from "./chat-client.ts";

export interface PeerFlags extends EngineFlags {
  peer: Server[];
  prompts: string[];
  count: number;
  maxTokens: number;
}

export interface VersusFlags extends PeerFlags {
  warm: number;
  streams: number[];
  temperature: number[];
  prediction: boolean;
  /** A file whose text is the system message of every request. */
  system?: string;
}

type Asked = Prompt & { seed: number; temperature: number };
type Contender = (burst: Asked[]) => Promise<Answer[]>;
/** Each contender's answers to one burst. */
type Round = Record<string, Answer[]>;

const [PLAIN, SPECULATIVE] = ["outrider, plain", "outrider"];
const WARM_STREAMS = 8;
/** Shorter answers say little about speed. */
const MIN_TOKENS = 8;
const MB = 2 ** 20;
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;

export async function* versus(flags: VersusFlags): AsyncGenerator<Report> {
  const plans = flags.prompts.map((path) => planFor(path, flags));
  const system = flags.system && readSystemMessage(flags.system);
  const terms = { maxTokens: flags.maxTokens, system };
  const peers: Record<string, Contender> = {};
  for (const server of flags.peer) peers[server.name] = await contender(server, terms, () => ({}));

  await using rig = await startRig(flags);
  // The two modes share a backend, and must not share cached prompts.
  const ours = (mode: keyof typeof MODES, learn: boolean): Promise<Contender> =>
    contender({ name: "Outrider", url: rig.url }, terms, ({ prediction }) => ({
      speculation: { ...MODES[mode], learn },
      cache_salt: mode,
      prediction:
        flags.prediction && prediction ? { type: "content", content: prediction } : undefined,
    }));
  const warming = { ...peers, [SPECULATIVE]: await ours("on", true) };
  const meter = new EngineMeter(rig);
  const all = {
    [PLAIN]: await ours("off", false),
    [SPECULATIVE]: meter.around(await ours("on", false)),
    ...peers,
  };
  await interleave([[{ prompt: "Say hello.", seed: 0, temperature: 0 }]], all);

  for (const { name, warm, tables } of plans) {
    await interleave(splitIntoBursts(warm, WARM_STREAMS), warming);
    for (const { streams, temperature, prompts } of tables) {
      meter.reset();
      const rounds = await interleave(splitIntoBursts(prompts, streams), all);
      const answers = rounds.flatMap((round) => round[SPECULATIVE]!).filter((one) => !loops(one));
      const own = {
        tokens_per_step:
          sum(answers.map((one) => one.tokens)) / sum(answers.map((one) => one.steps!)),
        outside_engine_percent: meter.percentOutside,
      };
      yield {
        title: `${name}: ${prompts.length} prompts, ${streams} at a time, at temperature ${temperature}, after ${warm.length} others`,
        rows: Object.keys(all).map((who) => ({
          ...summary(who, rounds),
          ...(who === SPECULATIVE && own),
        })),
      };
    }
  }
  const { peak_resident_bytes } = await rig.status();
  yield {
    title: "Outrider's memory",
    rows: [{ backend_peak_mb: peak_resident_bytes / MB, edge_mb: residentMb() }],
  };
}

interface Plan {
  name: string;
  warm: Asked[];
  tables: { streams: number; temperature: number; prompts: Asked[] }[];
}

/**
 * Assigns prompts to the warm-up and to each table. None is used twice, so no server has already
 * seen an answer that is timed.
 */
function planFor(path: string, { count, warm, streams, temperature }: VersusFlags): Plan {
  const all = readPrompts(path).map((prompt, seed) => ({ ...prompt, seed }));
  const settings = streams.flatMap((streams) =>
    temperature.map((temperature) => ({ streams, temperature })),
  );
  const scored = count * settings.length;
  if (scored + warm > all.length)
    throw new Error(`${path} has ${all.length} prompts, and these flags need ${scored + warm}.`);
  // Files are often sorted by topic, so shuffle them deterministically.
  all.sort((a, b) => ((a.seed * GOLDEN_RATIO) % 1) - ((b.seed * GOLDEN_RATIO) % 1));
  return {
    name: basename(path),
    warm: all
      .slice(scored, scored + warm)
      .map((prompt, i) => ({ ...prompt, temperature: temperature[i % temperature.length]! })),
    tables: settings.map((setting, i) => ({
      ...setting,
      prompts: all
        .slice(i * count, (i + 1) * count)
        .map((prompt) => ({ ...prompt, temperature: setting.temperature })),
    })),
  };
}

/**
 * Measures the share of request time that is spent outside the engine's forward passes: in the
 * edge, the link, drafting and sampling.
 */
class EngineMeter {
  readonly #rig: Rig;
  #ms = { engine: 0, wall: 0 };

  constructor(rig: Rig) {
    this.#rig = rig;
  }

  get percentOutside(): number {
    return 100 * (1 - this.#ms.engine / this.#ms.wall);
  }

  reset(): void {
    this.#ms = { engine: 0, wall: 0 };
  }

  around(contender: Contender): Contender {
    return async (burst) => {
      const before = await this.#rig.status();
      const answers = await contender(burst);
      this.#ms.engine += (await this.#rig.status()).engine_ms - before.engine_ms;
      this.#ms.wall += Math.max(...answers.map((answer) => answer.totalMs));
      return answers;
    };
  }
}

async function contender(
  server: Server,
  { maxTokens, system }: { maxTokens: number; system: string | undefined },
  extra: (prompt: Prompt) => object,
): Promise<Contender> {
  const model = await firstModel(server);
  // Some servers apply top-k or top-p by default, which would make their text easier to draft.
  const shared = { model, top_p: 1, top_k: 0, min_p: 0, max_tokens: maxTokens };
  const opening = system ? [{ role: "system", content: system }] : [];
  const one = (asked: Asked): Promise<Answer> => {
    const { prompt: content, seed, temperature } = asked;
    return timeChat(server, {
      ...shared,
      messages: [...opening, { role: "user", content }],
      seed,
      temperature,
      ...extra(asked),
    });
  };
  return (burst) => Promise.all(burst.map(one));
}

function splitIntoBursts<T>(items: T[], size: number): T[][] {
  return repeat(Math.ceil(items.length / size), (i) => [items.slice(i * size, (i + 1) * size)]);
}

/**
 * Returns tokens a second: the decode speed for one stream, or the throughput including prefill for
 * several. A single answer that loops or is too short gives undefined.
 */
function tokensPerSecond(burst: Answer[]): number | undefined {
  const tokens = sum(burst.map((answer) => answer.tokens));
  if (burst.length > 1) return (1000 * tokens) / Math.max(...burst.map((one) => one.totalMs));
  const [answer] = burst as [Answer];
  if (loops(answer) || tokens < MIN_TOKENS) return undefined;
  return (1000 * (tokens - 1)) / (answer.totalMs - answer.firstTokenMs);
}

function summary(name: string, rounds: Round[]): Report["rows"][number] {
  const listAnswers = (who: string): Answer[] => rounds.flatMap((round) => round[who]!);
  const [answers, plain] = [listAnswers(name), listAnswers(PLAIN)];
  const speeds = rounds.flatMap((round) => tokensPerSecond(round[name]!) ?? []);
  const ratios = rounds.flatMap((round) => {
    const [own, base] = [tokensPerSecond(round[SPECULATIVE]!), tokensPerSecond(round[name]!)];
    return own && base ? own / base : [];
  });
  return {
    server: name,
    tokens_per_s: median(speeds),
    outrider_over_it: median(ratios),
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
