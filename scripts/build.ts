/**
 * Builds the WASM kernels, the device's worker, the playground, the worker and the installed command into dist/, skipping
 * what is up to date. With the argument `assets` it stops before the worker: wrangler calls it so.
 */
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import {
  copyFileSync,
  existsSync,
  globSync,
  mkdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { buildSync } from "esbuild";
import { RUNTIME_FOLDER } from "../core/modes/draft-model/drafter-files.ts";

function whenChanged(name: string, sources: string[], build: () => void): void {
  const hash = createHash("sha256");
  for (const file of globSync([...sources, "scripts/build.ts", "package-lock.json"], {
    exclude: ["sdk/dist"],
  }).sort()) {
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

whenChanged("device", ["{core,wasm,sdk}/**/*.ts"], () => {
  const outfile = "sdk/dist/device-worker.js";
  buildSync({
    entryPoints: ["sdk/thread/main.ts"],
    outfile,
    loader: { ".wasm": "binary" },
    bundle: true,
    format: "esm",
    target: "es2022",
    minify: true,
  });
  copyFileSync(outfile, "dist/device-worker.txt");
  mkdirSync(`dist/${RUNTIME_FOLDER}`, { recursive: true });
  for (const name of ["ort-wasm-simd-threaded.wasm", "ort-wasm-simd-threaded.asyncify.wasm"])
    copyFileSync(`node_modules/onnxruntime-web/dist/${name}`, `dist/${RUNTIME_FOLDER}/${name}`);
});

whenChanged("playground", ["{playground,sdk}/*.ts"], () => {
  const bundle = { bundle: true, format: "esm", target: "es2022" } as const;
  buildSync({ ...bundle, entryPoints: ["playground/main.ts"], outfile: "dist/playground.txt" });
});

if (process.argv[2] !== "assets") {
  const sources = ["{core,wasm,durable-objects,worker}/**/*.ts", "wrangler.toml"];
  whenChanged("worker", [...sources, "playground/*.{html,css}", "dist/*.txt"], () => {
    rmSync("dist/worker", { recursive: true, force: true });
    const args = ["deploy", "--dry-run", "--outdir", "dist/worker"];
    run("node_modules/wrangler/bin/wrangler.js", args, {
      WRANGLER_SEND_METRICS: "false",
      WRANGLER_SEND_ERROR_REPORTS: "false",
      WRANGLER_HIDE_BANNER: "true",
      WRANGLER_NO_SKILLS_UPDATE_PROMPTS: "true",
      CLOUDFLARE_CF_FETCH_ENABLED: "false",
    });
  });

  // Node strips no types under node_modules, so an installed Outrider runs from these bundles.
  whenChanged("command", ["{core,wasm,gpu-backend,sdk,local,cli,bench}/**/*.ts"], () => {
    for (const old of globSync("dist/*.js")) rmSync(old);
    buildSync({
      entryPoints: ["cli/main.ts", ...globSync("gpu-backend/**/*-{thread,recipes}.ts")],
      bundle: true,
      splitting: true,
      format: "esm",
      platform: "node",
      packages: "external",
      target: "node24",
      outdir: "dist",
      entryNames: "[name]",
    });
  });
}
