/** Decides which sequence is admitted or preempted when tenants compete for a backend. */
import { countByTenant, type Tenanted } from "../../util/tenant-shares.ts";
import type { Deadline } from "./deadline.ts";

/** The tenant with the fewest running goes first, and within that, the earliest deadline. */
export function nextToAdmit<S extends Tenanted & { deadline: Deadline }>(
  waiting: readonly S[],
  running: readonly S[],
  now: number,
): S | undefined {
  const counts = countByTenant(running);
  const compare = (a: S, b: S): number =>
    (counts.get(a.tenant) ?? 0) - (counts.get(b.tenant) ?? 0) ||
    a.deadline.prefillDueAt(now) - b.deadline.prefillDueAt(now);
  return waiting.reduce((best, one) => (compare(one, best!) < 0 ? one : best), waiting[0]);
}

/**
 * The newest sequence of the tenant with the most running. To make room for a waiting `rival`, one is
 * chosen only if that leaves the tenants' shares more equal.
 */
export function nextToEvict<S extends Tenanted>(running: readonly S[], rival?: S): S | undefined {
  const counts = countByTenant(running);
  const most = Math.max(...counts.values());
  if (rival && most < (counts.get(rival.tenant) ?? 0) + 2) return undefined;
  return running.findLast(({ tenant }) => counts.get(tenant) === most);
}
