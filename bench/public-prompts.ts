/** Builds the benchmarks' prompt files from the public data sets that they come from. */
import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { text } from "node:stream/consumers";
import { z } from "zod";
import { sha256, writeWhole } from "../gpu-backend/model-files/cache.ts";
import { describeNetworkError, httpGet, MAX_RETRIES } from "../gpu-backend/model-files/http-get.ts";
import { readText } from "../gpu-backend/model-files/json-file.ts";
import { type Prompt, parseJsonLines, readPrompts } from "./prompts.ts";

export interface PromptSet {
  file: string;
  credit: string;
  /** A file on GitHub, at one commit. */
  source: { repository: string; commit: string; path: string };
  /** Turns one line of the source into a prompt. The first `count` are kept. */
  row: z.ZodType<Prompt>;
  count: number;
  /** Of the file that is written. */
  sha256: string;
}

export const GITHUB = "https://raw.githubusercontent.com";
const TIMEOUT_MS = 60_000;

export const PROMPT_SETS: PromptSet[] = [
  {
    file: "chat.jsonl",
    credit: "MT-Bench's first turns (LMSYS, Apache-2.0)",
    source: {
      repository: "lm-sys/FastChat",
      commit: "5ecb45a84e2f5f71a98680d7b82dd31c3e0d73c3",
      path: "fastchat/llm_judge/data/mt_bench/question.jsonl",
    },
    row: z
      .object({ turns: z.array(z.string()).min(1) })
      .transform(({ turns }) => ({ prompt: turns[0]!.trim() })),
    count: 80,
    sha256: "ef7ac2d19ac7ace7c40c76e8d333a920b441ade0d5c4fdb5567c58c41349952b",
  },
  {
    file: "math.jsonl",
    credit: "GSM8K's test questions (OpenAI, MIT)",
    source: {
      repository: "openai/grade-school-math",
      commit: "b52325ad96ea38979fdc222e881ff5d105f95295",
      path: "grade_school_math/data/test.jsonl",
    },
    row: z
      .object({ question: z.string() })
      .transform(({ question }) => ({ prompt: question.trim() })),
    count: 400,
    sha256: "1832d30b2991860328be8b9fa20a2f9d5273b706d80429f654f2b94347495bf4",
  },
  {
    file: "edit.jsonl",
    credit: "HumanEvalPack's buggy Python functions (BigCode, MIT)",
    source: {
      repository: "bigcode-project/octopack",
      commit: "526627ac7b6b6ec1a2b19a20822fbcf16be35162",
      path: "evaluation/create/humaneval-x/data/python/data/humanevalpack.jsonl",
    },
    row: z.object({ declaration: z.string(), buggy_solution: z.string() }).transform((row) => {
      const code = row.declaration.trimStart() + row.buggy_solution;
      return { prompt: `Fix the bug in this function.\n\n${code}`, prediction: code };
    }),
    count: 164,
    sha256: "ac894242e447a8751e23254b1fb22aa30798372be9c6e5fb6b784965f4470034",
  },
];

/**
 * Writes one set into the folder `out`, and returns its path. `from` is the URL of GitHub's raw
 * files or of a mirror, or a folder that has the source's file or the finished one.
 */
export async function fetchPromptSet(set: PromptSet, from: string, out: string): Promise<string> {
  const target = join(out, set.file);
  if (existsSync(target)) {
    if (sha256(readText(target)) === set.sha256) return target;
    throw new Error(
      `${target} exists, and holds other prompts. Remove it, or choose another --out.`,
    );
  }
  const { place, prompts } = /^https?:\/\//.test(from)
    ? await download(set, from)
    : readCopy(set, from);
  const lines = prompts.slice(0, set.count).map((prompt) => `${JSON.stringify(prompt)}\n`);
  if (sha256(lines.join("")) !== set.sha256)
    throw new Error(`${place} does not give the expected prompts: their checksum differs.`);
  writeWhole(target, lines.join(""));
  return target;
}

interface Found {
  place: string;
  prompts: Prompt[];
}

async function download({ source, row }: PromptSet, base: string): Promise<Found> {
  const url = new URL(
    `${base.replace(/\/+$/, "")}/${source.repository}/${source.commit}/${source.path}`,
  );
  const place = url.origin + url.pathname;
  const body = await httpGet(url, { timeoutMs: TIMEOUT_MS, retries: MAX_RETRIES })
    .then(({ status, body }) => {
      if (status === 200) return text(body);
      body.destroy();
      throw new Error(`it answered ${status}`);
    })
    .catch((error) => {
      const cause = describeNetworkError(error);
      throw new Error(`Cannot download ${place} (${cause}). --from takes a folder with a copy.`);
    });
  return { place, prompts: parseJsonLines(place, body, row) };
}

function readCopy({ file, source, row }: PromptSet, folder: string): Found {
  const finished = join(folder, file);
  if (existsSync(finished)) return { place: finished, prompts: readPrompts(finished) };
  const place = join(folder, basename(source.path));
  if (!existsSync(place)) throw new Error(`${folder} has neither ${file} nor ${basename(place)}.`);
  return { place, prompts: parseJsonLines(place, readText(place), row) };
}
