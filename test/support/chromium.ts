import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

/** With `webgpu`, it has WebGPU in software. */
export function launchChromium({ webgpu = false } = {}) {
  const onPath = process.env.PATH.split(delimiter).flatMap((folder) =>
    ["chromium", "chromium-browser", "google-chrome"].map((name) => join(folder, name)),
  );
  const executablePath = process.env.CHROMIUM ?? onPath.find(existsSync);
  if (!executablePath) throw new Error("Install Chromium, or set CHROMIUM to its path.");
  const off = ["quic", "background-networking", "component-update", "sync"];
  const gpu = webgpu
    ? ["--enable-unsafe-webgpu", "--use-webgpu-adapter=swiftshader"]
    : ["--disable-gpu"];
  return chromium.launch({
    executablePath,
    args: [...gpu, ...off.map((name) => `--disable-${name}`)],
  });
}
