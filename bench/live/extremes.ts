/** A stress test at ten times the usual size of prompt, session and upload. */
import type { Report } from "../report.ts";
import { residentMb } from "./memory.ts";
import { type BenchFlags, MODES, repeat, startRig } from "./rig.ts";
import { COPIES } from "./workloads.ts";

/** Times large prompts, sessions and uploads. The model needs a context of 4,096 tokens. */
export async function* sizes(flags: BenchFlags): AsyncGenerator<Report> {
  await using rig = await startRig(flags);
  const { client, backends } = rig;
  const words = COPIES.flatMap(({ prompt }) => String(prompt).split(" "));
  const prose = (count: number): string =>
    repeat(count, () => [words[Math.floor(Math.random() * words.length)]]).join(" ");
  const jobs: [name: string, usual: number, work: (size: number) => Promise<unknown>][] = [
    [
      "Words in a prompt",
      250,
      (size) => rig.time({ prompt: prose(size), max_tokens: 1 }, MODES.on),
    ],
    [
      "Turns in a session",
      15,
      async (size) => {
        const session = await client.sessions.create();
        for (let turn = 0; turn < size; turn++)
          await session.completions.create({ prompt: prose(8), max_tokens: 4 });
      },
    ],
    [
      "Words in an upload",
      25_000,
      (size) => client.datastore.add({ documents: repeat(size / 500, () => [prose(500)]) }),
    ],
  ];
  const rows: Report["rows"] = [];
  for (const [job, usual, work] of jobs) {
    await work(usual); // Warms up.
    for (const size of [usual, 10 * usual]) {
      const startedAt = performance.now();
      await work(size);
      const ms = performance.now() - startedAt;
      rows.push({
        job,
        size,
        ms,
        edge_mb: residentMb(),
        backend_mb: residentMb(backends[0]!.process.pid),
      });
    }
  }
  yield { title: "Ten times the size. Memory is resident after the job", rows };
}
