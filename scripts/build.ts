/** Builds the WASM kernels and the worker bundle into dist/, skipping whatever is up to date. */
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, globSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";

function whenChanged(name: string, sources: string[], build: () => void): void {
  const hash = createHash("sha256");
  for (const file of globSync([...sources, "scripts/build.ts", "package-lock.json"]).sort()) {
    hash.update(file).update(readFileSync(file));
  }
  const digest = hash.digest("hex");
  const stamp = `dist/.${name}.stamp`;
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === digest) return;
  console.error(`Building ${name}…`);
  build();
  writeFileSync(stamp, digest);
}

function run(script: string, args: string[], env: Record<string, string> = {}): void {
  try {
    execFileSync(process.execPath, [script, ...args], {
      stdio: ["ignore", "ignore", "inherit"],
      env: { ...process.env, ...env },
    });
  } catch {
    process.exit(1); // The tool has printed its own diagnostics.
  }
}

mkdirSync("dist", { recursive: true });

// The drafter's host supplies its memory, and so sets its limit.
for (const [kernel, flags] of Object.entries({ sampler: [], drafter: ["--importMemory"] })) {
  whenChanged(kernel, ["wasm/assembly/*.ts", `wasm/assembly/${kernel}/*.ts`], () =>
    run("node_modules/assemblyscript/bin/asc.js", [
      `wasm/assembly/${kernel}/index.ts`,
      ...["--outFile", `dist/${kernel}.wasm`, "-O3", "--enable", "simd", "--noAssert"],
      ...["--runtime", "minimal", "--use", "abort=", "--uncheckedBehavior", "always", ...flags],
      // This warns of vectors in any exported signature, but ours never reach the host.
      ...["--disableWarning", "112"],
    ]),
  );
}

const edge = ["{core,wasm,durable-objects,worker}/**/*.ts", "wrangler.toml"];
whenChanged("worker", edge, () => {
  rmSync("dist/worker", { recursive: true, force: true });
  run("node_modules/wrangler/bin/wrangler.js", ["deploy", "--dry-run", "--outdir", "dist/worker"], {
    WRANGLER_SEND_METRICS: "false",
    WRANGLER_SEND_ERROR_REPORTS: "false",
    WRANGLER_HIDE_BANNER: "true",
    WRANGLER_NO_SKILLS_UPDATE_PROMPTS: "true",
    CLOUDFLARE_CF_FETCH_ENABLED: "false",
  });
});
