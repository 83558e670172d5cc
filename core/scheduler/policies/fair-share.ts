/** Decides whose turn it is when tenants compete for a backend's places. */
import type { Deadline } from "./deadline.ts";

interface Tenanted {
  tenant: string;
}

/** The tenant with the fewest running goes first, and within that, the earliest deadline. */
export function nextToAdmit<S extends Tenanted & { deadline: Deadline }>(
  waiting: readonly S[],
  running: readonly S[],
  now: number,
): S | undefined {
  const counts = countsOf(running);
  const lead = (a: S, b: S): number =>
    (counts.get(a.tenant) ?? 0) - (counts.get(b.tenant) ?? 0) ||
    a.deadline.startsBy(now) - b.deadline.startsBy(now);
  return waiting.reduce((best, one) => (lead(one, best!) < 0 ? one : best), waiting[0]);
}

/** The youngest sequence of the tenant with the most. For a `rival`, only if that makes it fairer. */
export function nextToEvict<S extends Tenanted>(running: readonly S[], rival?: S): S | undefined {
  const counts = countsOf(running);
  const most = Math.max(...counts.values());
  if (rival && most < (counts.get(rival.tenant) ?? 0) + 2) return undefined;
  return running.findLast(({ tenant }) => counts.get(tenant) === most);
}

/** Whether a tenant has less than an equal share of these places. */
export function isUnderShare(holders: readonly Tenanted[], tenant: string): boolean {
  const counts = countsOf(holders);
  const own = counts.get(tenant) ?? 0;
  return own < holders.length / (counts.size + Number(own === 0));
}

function countsOf(sequences: readonly Tenanted[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { tenant } of sequences) counts.set(tenant, (counts.get(tenant) ?? 0) + 1);
  return counts;
}
