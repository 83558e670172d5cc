export interface Tenanted {
  tenant: string;
}

export function countByTenant(requests: readonly Tenanted[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { tenant } of requests) counts.set(tenant, (counts.get(tenant) ?? 0) + 1);
  return counts;
}

/** Whether a tenant has less than an equal share of these requests. */
export function isUnderShare(requests: readonly Tenanted[], tenant: string): boolean {
  const counts = countByTenant(requests);
  const own = counts.get(tenant) ?? 0;
  return own < requests.length / (counts.size + Number(own === 0));
}
