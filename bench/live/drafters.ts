/**
 * Compares a draft model with n-grams on open-ended text, at the edge if it fits or on a device.
 */
import { DeviceDrafter } from "../../sdk/device.ts";
import type { SpeculationParams } from "../../sdk/index.ts";
import type { Report } from "../report.ts";
import { againstFirst, type Contender } from "./compare.ts";
import { type BenchFlags, MODES, repeat, startRig, WORKER_URL } from "./rig.ts";
import { openEnded } from "./workloads.ts";

const ANSWER_TOKENS = 40;
const FORCED = { min_nodes: 16, max_nodes: 16 };

export async function* drafters(flags: BenchFlags): AsyncGenerator<Report> {
  if (!flags.draftModel) throw new Error("This benchmark needs --draft-model.");
  await using rig = await startRig(flags);
  const isAtEdge = (await rig.client.models())[0]!.drafter!.at_edge;
  const device = isAtEdge
    ? undefined
    : new DeviceDrafter({ baseURL: rig.url, workerURL: WORKER_URL });
  const asking =
    (mode: SpeculationParams): Contender =>
    async (params) => {
      const session = device && (await rig.client.sessions.create());
      if (session) await device.attach(session);
      return rig.time({ ...params, session: session?.id }, mode).finally(() => session?.delete());
    };
  const place = isAtEdge ? "at the edge" : "on a device";
  for (const i of [0, 1]) await asking({ drafter: "both" })(openEnded(99 + i, 2 * ANSWER_TOKENS)); // Warms up.

  for (const temperature of [0, 0.8]) {
    const requests = repeat(8 * flags.rounds, (i) => [
      { ...openEnded(i, ANSWER_TOKENS), temperature },
    ]);
    const withEach = (more: SpeculationParams): Record<string, Contender> =>
      Object.fromEntries(
        (["ngram", "model", "both"] as const).map((drafter) => [
          drafter,
          asking({ drafter, ...more }),
        ]),
      );
    const title = `${flags.draftModel} ${place}, at temperature ${temperature}`;
    yield {
      title: `${title}: 16 nodes a step, against no speculation`,
      rows: await againstFirst(requests, {
        off: asking(MODES.off),
        ...withEach(FORCED),
        ...(isAtEdge &&
          temperature > 0 && { rejection: asking({ ...FORCED, verify: "rejection" }) }),
      }),
    };
    yield {
      title: `${title}: the nodes that pay, against n-grams alone`,
      rows: await againstFirst(requests, { ...withEach({}), auto: asking({}) }),
    };
  }
  device?.close();
}
