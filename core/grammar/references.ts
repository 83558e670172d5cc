/** Resolves a schema's `$ref`s within the schema itself. Nothing is ever fetched. */

export type JsonObject = Record<string, unknown>;

/** The base of a schema that declares none. */
const DEFAULT_BASE = "schema:///root";
/** Every reference is resolved against its base, so a longer `$id` gives no base at all. */
const MAX_BASE_LENGTH = 1024;

export function isJsonObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Reads anything but an object as an empty one. */
export function asJsonObject(value: unknown): JsonObject {
  return isJsonObject(value) ? value : {};
}

export class References {
  /** The subschemas that have an `$id` or an `$anchor`, by absolute URI. */
  readonly #named = new Map<string, unknown>();
  /** The URI that each object's references are relative to. */
  readonly #bases = new Map<unknown, string>();

  /** The caller has checked that `root` is shallow enough to recurse into. */
  constructor(root: unknown) {
    this.#named.set(DEFAULT_BASE, root);
    this.#index(root, DEFAULT_BASE);
  }

  /** What `reference`, which is written in `from`, points to. Undefined if that is not in the schema. */
  resolve(reference: string, from: JsonObject): unknown {
    const url = URL.parse(reference, this.#bases.get(from));
    if (!url) return undefined;
    if (url.hash !== "" && !url.hash.startsWith("#/")) return this.#named.get(url.href);
    return resolvePointer(url.hash, this.#named.get(withoutFragment(url)));
  }

  #index(value: unknown, outerBase: string): void {
    if (typeof value !== "object" || value === null) return;
    const { $id, id, $anchor } = value as JsonObject;
    const declared = $id ?? id;
    const url = typeof declared === "string" ? URL.parse(declared, outerBase) : null;
    const base = url && url.hash === "" ? withoutFragment(url) : outerBase;
    if (url) this.#name(url.hash === "" ? base : url.href, value);
    if (typeof $anchor === "string") this.#name(`${base}#${$anchor}`, value);
    const usable = base.length > MAX_BASE_LENGTH ? "" : base;
    this.#bases.set(value, usable);
    for (const child of Object.values(value)) this.#index(child, usable);
  }

  #name(uri: string, schema: unknown): void {
    if (!this.#named.has(uri)) this.#named.set(uri, schema);
  }
}

/** What the JSON pointer in a URI's fragment, such as `#/$defs/a`, points to within `root`. */
export function resolvePointer(fragment: string, root: unknown): unknown {
  return splitPointer(fragment)?.reduce(readMember, root);
}

function readMember(value: unknown, key: string): unknown {
  const hasMember = typeof value === "object" && value !== null && Object.hasOwn(value, key);
  return hasMember ? (value as JsonObject)[key] : undefined;
}

function withoutFragment(url: URL): string {
  return url.href.split("#")[0]!;
}

/** The steps of a JSON pointer in a URI's fragment, or undefined if its escapes are malformed. */
function splitPointer(fragment: string): string[] | undefined {
  try {
    const steps = decodeURIComponent(fragment).split("/").slice(1);
    return steps.map((step) => step.replaceAll("~1", "/").replaceAll("~0", "~"));
  } catch {
    return undefined;
  }
}
