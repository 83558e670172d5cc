/** For the soak: kills a backend while its replica loads, and again while that is being erased. */
import { setTimeout as sleep } from "node:timers/promises";
import type { LocalBackend } from "../../local/local-backend.ts";
import type { Outrider } from "../../sdk/index.ts";
import { corpus } from "../replay/synthetic-text.ts";
import { repeat } from "./rig.ts";
import { openEnded } from "./workloads.ts";

/** A backend that can be killed, and started again at its address. */
export interface Victim {
  readonly current: LocalBackend;
  restart(): Promise<void>;
}

/** Enough text that a replica loads it in several batches. */
const FILLER_TOKENS = 160_000;
const SECRET_TOKENS = 32;
/** A replica that holds the secret drafts most of it. Chance gives a token or two. */
const KNOWN_TOKENS = SECRET_TOKENS / 4;
const REQUESTS = 4;
const TRANSFER_WAIT_MS = 10_000;

/**
 * The secret is an answer so random that only the datastore can draft it. The result has the most
 * tokens of it that any of several requests accepted, before the erasure and after. The drafter knows
 * the sampler's noise, so it guesses a token now and then: answers that were never stored show how often.
 */
export async function runErasureDrill(
  client: Outrider,
  victim: Victim,
  round: number,
): Promise<Record<string, number | string>> {
  const countAccepted = async (seed: number, learn = false): Promise<number> => {
    const { speculation } = await client.completions.create({
      ...openEnded(seed, SECRET_TOKENS),
      temperature: 2,
      cache_salt: crypto.randomUUID(),
      speculation: { min_nodes: 8, max_nodes: 8, learn },
    });
    return speculation.accepted;
  };
  const findMostAccepted = async (seeds: number[]): Promise<number> =>
    Math.max(...(await Promise.all(seeds.map((seed) => countAccepted(seed)))));
  const secret = 1000 * round;
  // Several requests, so that both backends are likely to get one.
  const secrets = repeat(REQUESTS, () => [secret]);

  await client.datastore.add({
    documents: corpus(FILLER_TOKENS, round).map((one) => one.join(" ")),
  });
  await countAccepted(secret, true);
  await victim.restart();
  const isPartial = await awaitFirstBatch(victim.current, (await client.datastore.stats()).tokens);
  await victim.restart();
  const before = await findMostAccepted(secrets);

  // It is stopped first, so that it cannot confirm the erasure before it dies.
  victim.current.process.kill("SIGSTOP");
  await Promise.all([client.datastore.clear(), sleep(200).then(victim.restart)]);
  const after = await findMostAccepted(secrets);
  return {
    killed_in_transfer: isPartial ? "yes" : "no",
    secret_before_erasure: before,
    secret_after: after,
    never_stored: await findMostAccepted(repeat(REQUESTS, (i) => [secret + 1 + i])),
    verdict: judgeErasure(before, after),
  };
}

function judgeErasure(before: number, after: number): string {
  if (after >= KNOWN_TOKENS) return "leaked";
  return before >= KNOWN_TOKENS ? "erased" : "not drafted before";
}

/** Waits until a backend's replica holds some text. Resolves to whether it then lacks the rest. */
async function awaitFirstBatch({ url }: LocalBackend, storedTokens: number): Promise<boolean> {
  for (const deadline = Date.now() + TRANSFER_WAIT_MS; Date.now() < deadline; await sleep(5)) {
    const status = await fetch(`${url}/status`);
    const { replicas } = (await status.json()) as { replicas?: { symbols: number } };
    if (!replicas) return false;
    if (replicas.symbols > 0) return replicas.symbols < storedTokens;
  }
  return false;
}
