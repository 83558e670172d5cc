/** Serves the playground. Its content security policy allows only these files, and calls to this API. */
import { Hono } from "hono";
import deviceWorker from "../../dist/device-worker.txt";
import script from "../../dist/playground.txt";
import page from "../../playground/index.html";
import style from "../../playground/style.css";
import type { AppEnv } from "../context.ts";

const POLICY = [
  "default-src 'none'",
  "script-src 'self' 'wasm-unsafe-eval'",
  "style-src 'self'",
  "connect-src 'self'",
  "img-src data:",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
].join("; ");

const FILES = [
  ["/", page, "text/html"],
  ["/playground.js", script, "text/javascript"],
  ["/device-worker.js", deviceWorker, "text/javascript"],
  ["/playground.css", style, "text/css"],
] as const;

export const playground = new Hono<AppEnv>();

for (const [path, content, type] of FILES) {
  const headers = {
    "content-type": `${type}; charset=utf-8`,
    "content-security-policy": POLICY,
    "cache-control": "no-cache",
  };
  playground.get(path, (c) => c.body(content, 200, headers));
}
