/** The Durable Object location nearest to a client. */

const BY_CONTINENT: Record<string, DurableObjectLocationHint> = {
  SA: "sam",
  AS: "apac",
  OC: "oc",
  AF: "afr",
};

export function nearestRegion(request: Request): DurableObjectLocationHint | undefined {
  const { continent, longitude } = request.cf ?? {};
  if (continent === "NA") return Number(longitude) < -100 ? "wnam" : "enam";
  if (continent === "EU") return Number(longitude) < 15 ? "weur" : "eeur";
  if (continent === "AS" && Number(longitude) < 60) return "me";
  return BY_CONTINENT[String(continent)];
}
