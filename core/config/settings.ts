/** The edge's configuration, read from its variables and secrets. See docs/configuration.md. */
import { z } from "zod";
import { OutriderError } from "../protocol/errors.ts";

/** Every isolate asks a catalog for the pool's models, so there is one for this many Dispatchers. */
export const DISPATCHERS_PER_CATALOG = 32;

const list = z.string().transform((text) => text.split(/[\s,]+/).filter(Boolean));
const whole = (min: number, max: number): z.ZodType<number> =>
  z.coerce.number("expected a number").int("expected a whole number").min(min).max(max);

export const backendUrl = z
  .url({ protocol: /^(https?|wss?)$/, error: "expected an http, https, ws or wss URL" })
  .transform((url) => url.replace(/\/+$/, ""));

const TENANT = "[\\w.@-]{1,64}";
export const tenantName = z
  .string()
  .regex(new RegExp(`^${TENANT}$`), "expected 1 to 64 letters, digits, or any of _ . @ -");
const secret = z.string().regex(/^[!-~]+$/, "expected ASCII, with no spaces");

const apiKeys = list
  .pipe(
    z.array(z.string().regex(new RegExp(`^${TENANT}:[!-~]+$`), "expected tenant:key,tenant:key")),
  )
  .transform((pairs) =>
    pairs.map((pair) => ({
      tenant: pair.slice(0, pair.indexOf(":")),
      key: pair.slice(pair.indexOf(":") + 1),
    })),
  )
  .refine(
    (all) => all.every((a) => all.every((b) => a.key !== b.key || a.tenant === b.tenant)),
    "two tenants have the same key",
  );

const variables = z.object({
  OUTRIDER_API_KEYS: apiKeys.default([]),
  OUTRIDER_ADMIN_KEY: secret.optional(),
  OUTRIDER_BACKENDS: list.pipe(z.array(backendUrl)).default([]),
  OUTRIDER_POOL_URL: z.url({ protocol: /^https?$/ }).optional(),
  OUTRIDER_BACKEND_TOKEN: secret.optional(),
  OUTRIDER_CORS_ORIGINS: list
    .pipe(z.array(z.string().regex(/^(\*|\w[\w+.-]*:\/\/[^/]+)$/, "expected origins with no path")))
    .default([]),
  OUTRIDER_DISPATCHERS: whole(1, 4096).default(1),
  OUTRIDER_DATASTORE_TOKENS: whole(64, 2 ** 26).default(2 ** 22),
  OUTRIDER_SESSION_TTL_SECONDS: whole(1, 365 * 86_400).default(86_400),
  OUTRIDER_REQUESTS_PER_MINUTE: whole(1, 1e7).optional(),
  OUTRIDER_CONCURRENT_REQUESTS: whole(1, 1e6).optional(),
});

export type Settings = z.infer<typeof variables>;
export const SETTING_NAMES = variables.keyof().options;

const checkedVariables = variables.refine(
  (all) => all.OUTRIDER_API_KEYS.every(({ key }) => key !== all.OUTRIDER_ADMIN_KEY),
  { path: ["OUTRIDER_ADMIN_KEY"], error: "it is also a tenant's key" },
);

/** Whether callers need a key, which they do once there are API keys or an admin key. */
export function usesKeys(settings: Settings): boolean {
  return settings.OUTRIDER_API_KEYS.length > 0 || settings.OUTRIDER_ADMIN_KEY !== undefined;
}

const parsed = new WeakMap<object, Settings>();

/**
 * Parses the settings, once for each `env`. An empty variable counts as unset. An error names the
 * variable but never quotes its value, which may be a secret.
 */
export function readSettings(env: object): Settings {
  const cached = parsed.get(env);
  if (cached) return cached;
  const given = SETTING_NAMES.map((name) => [name, String(Reflect.get(env, name) ?? "").trim()]);
  const result = checkedVariables.safeParse(Object.fromEntries(given.filter(([, value]) => value)));
  if (!result.success) {
    const { path, message } = result.error.issues[0]!;
    throw new OutriderError("internal_error", `${String(path[0])} is not valid: ${message}.`);
  }
  parsed.set(env, result.data);
  return result.data;
}
