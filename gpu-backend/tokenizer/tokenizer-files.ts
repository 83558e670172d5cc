/** Reads a checkpoint's tokenizer, chat template and special token ids from its files. */
import { createHash } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import type { Decoder } from "../../core/text/token-bytes.ts";
import { CheckpointTokenizer, type TokenizerFiles } from "../../core/text/tokenizer.ts";
import { readJson, readOptionalJson, readText } from "../model-files/json-file.ts";

const addedToken = z.looseObject({
  id: z.int(),
  content: z.string(),
  special: z.boolean().default(false),
  normalized: z.boolean().optional(),
});
const tokenizerJson = z.looseObject({
  added_tokens: z.array(addedToken),
  decoder: z.custom<Decoder>((value) => typeof value === "object"),
});

const tokenName = z.union([
  z.string(),
  z.object({ content: z.string() }).transform((t) => t.content),
]);
const namedTemplates = z.array(z.object({ name: z.string(), template: z.string() }));
const tokenizerConfig = z.object({
  bos_token: tokenName.nullish(),
  eos_token: tokenName.nullish(),
  chat_template: z.union([z.string(), namedTemplates]).nullish(),
});

const ids = z.union([z.int().transform((id) => [id]), z.array(z.int())]).nullish();
const tokenIds = z.object({ bos_token_id: ids, eos_token_id: ids });

export function readTokenizer(folder: string): CheckpointTokenizer {
  return new CheckpointTokenizer(readTokenizerFiles(folder), folder);
}

export function readTokenizerFiles(folder: string): TokenizerFiles {
  const path = (name: string): string => join(folder, name);
  const json = readJson(path("tokenizer.json"), tokenizerJson);
  const config = readOptionalJson(path("tokenizer_config.json"), tokenizerConfig);
  const configs = ["config.json", "generation_config.json"].map((name) =>
    readOptionalJson(path(name), tokenIds),
  );
  const inConfig = config?.chat_template ?? [];
  const templates =
    typeof inConfig === "string" ? [{ name: "default", template: inConfig }] : inConfig;
  const readTemplate = (name: string, file: string): string | undefined =>
    existsSync(path(file))
      ? readText(path(file))
      : templates.find((one) => one.name === name)?.template;
  const facts = {
    // The digest must not depend on how a checkout ends its lines.
    chatTemplate: readTemplate("default", "chat_template.jinja")?.replace(/\r\n?/g, "\n"),
    bosToken: config?.bos_token ?? undefined,
    eosToken: config?.eos_token ?? undefined,
    startIds: configs.flatMap((one) => one?.bos_token_id ?? []),
    endIds: configs.flatMap((one) => one?.eos_token_id ?? []),
  };
  const hash = createHash("sha256").update(readFileSync(path("tokenizer.json")));
  // It is left out of the digest, so that a model keeps the fingerprint that release 0.1 gave it.
  const toolTemplate = readTemplate("tool_use", "additional_chat_templates/tool_use.jinja");
  return { json, ...facts, toolTemplate, digest: hash.update(JSON.stringify(facts)).digest("hex") };
}
