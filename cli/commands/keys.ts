/** Manages stored keys through the admin routes. Standard output has the result and nothing else. */
import { Command } from "commander";
import { isKeyId, parseKeyId } from "../../core/config/stored-key.ts";
import { type Call, Http } from "../../sdk/http.ts";
import { apiUrlOption } from "../options.ts";

interface Flags {
  url: string;
  tenant?: string;
  name?: string;
  json?: boolean;
}

interface Key {
  id: string;
  tenant: string;
  name: string | null;
  created_at: number;
  revoked_at: number | null;
}

const PAGE_SIZE = 1000;

export function keysCommand(): Command {
  const keys = new Command("keys");
  const subcommand = (name: string, description: string): Command =>
    keys
      .command(name)
      .description(description)
      .addOption(apiUrlOption())
      .option("--json", "print the result as JSON");

  subcommand("create", "create a key, and print it this once")
    .requiredOption("--tenant <name>", "whose key it is")
    .option("--name <text>", "a note on what it is for")
    .action(create);
  subcommand("list", "list the stored keys, oldest first")
    .option("--tenant <name>", "only this tenant's")
    .action(list);
  subcommand("revoke", "revoke a key, with its session tokens and open sockets")
    .argument("<id>", "the key's id, or the key itself")
    .action(revoke);
  return keys;
}

async function create({ url, tenant, name, json }: Flags): Promise<void> {
  const call = {
    method: "POST",
    path: "",
    body: { tenant, name },
    isUnsafeToRepeat: true,
  } as const;
  const created = await callAdmin<Key & { key: string }>(url, call);
  if (!json) console.error(`Created ${created.id} for ${tenant}. The key is not shown again.`);
  console.log(json ? JSON.stringify(created) : created.key);
}

async function list({ url, tenant, json }: Flags): Promise<void> {
  const keys: Key[] = [];
  const query = new URLSearchParams({ limit: String(PAGE_SIZE) });
  if (tenant !== undefined) query.set("tenant", tenant);
  for (;;) {
    const call = { method: "GET", path: `?${query}` } as const;
    const page = await callAdmin<{ data: Key[]; has_more: boolean }>(url, call);
    keys.push(...page.data);
    if (!page.has_more) break;
    query.set("after", keys.at(-1)!.id);
  }
  console.log(json ? JSON.stringify(keys) : formatTable(keys));
}

async function revoke(idOrKey: string, { url, json }: Flags): Promise<void> {
  // Only an id is ever sent, because a URL can reach a log.
  const id = parseKeyId(idOrKey) ?? idOrKey;
  if (!isKeyId(id)) {
    throw new Error(
      "Expected a stored key, or its id from `outrider keys list`. " +
        "To end a key of OUTRIDER_API_KEYS, remove it from that secret.",
    );
  }
  const key = await callAdmin<Key>(url, { method: "DELETE", path: `/${id}` });
  console.log(json ? JSON.stringify(key) : `Revoked ${id} of ${key.tenant}.`);
}

function callAdmin<T>(baseURL: string, call: Call): Promise<T> {
  const apiKey = process.env.OUTRIDER_ADMIN_KEY?.trim();
  if (!apiKey) throw new Error("Set OUTRIDER_ADMIN_KEY to the server's admin key.");
  return new Http({ baseURL, apiKey, maxRetries: 2 }, "/admin/keys").json(call);
}

function formatTable(keys: Key[]): string {
  const date = (seconds: number | null): string =>
    seconds === null ? "-" : new Date(1000 * seconds).toISOString().replace(".000", "");
  const header = ["ID", "TENANT", "CREATED", "REVOKED", "NAME"];
  const rows = [
    header,
    ...keys.map((key) => [
      key.id,
      key.tenant,
      date(key.created_at),
      date(key.revoked_at),
      key.name ?? "",
    ]),
  ];
  const widths = header.map((_, i) =>
    rows.reduce((most, row) => Math.max(most, row[i]!.length), 0),
  );
  const formatRow = (row: string[]): string =>
    row.map((cell, i) => cell.padEnd(widths[i]!)).join("  ");
  return rows.map((row) => formatRow(row).trimEnd()).join("\n");
}
