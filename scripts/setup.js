// Runs before every npm script, on whatever Node the user has: installs the locked dependencies
// (Node 24 among them) and rebuilds what is stale. It prints to stderr only, so that a command's
// own output can be piped.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

function run(command, args, options) {
  const { status, error } = spawnSync(command, args, { stdio: ["ignore", 2, 2], ...options });
  if (error) console.error(`outrider: cannot run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

const stamp = "node_modules/.outrider-lock";
const lock = createHash("sha256").update(readFileSync("package-lock.json")).digest("hex");
const node = `node_modules/node/bin/node${process.platform === "win32" ? ".exe" : ""}`;

const isPresent = () => existsSync(node) && existsSync("node_modules/wrangler");
// As `prepare`, this script is the last step of an install, and must not start another.
const { npm_lifecycle_event: event, npm_command: command } = process.env;
const followsInstall = event === "prepare" && command !== "pack" && command !== "publish";
const isStamped = () => existsSync(stamp) && readFileSync(stamp, "utf8") === lock;
const isCurrent = followsInstall || isStamped();

if (!isCurrent || !isPresent()) {
  if (!followsInstall) {
    console.error("Installing dependencies…");
    run("npm", ["ci", "--include=dev", "--loglevel=error"], {
      shell: process.platform === "win32",
    });
  }
  if (!isPresent()) {
    console.error("outrider: the build needs dev dependencies, and npm's install scripts allowed.");
    process.exit(1);
  }
}
// Rewriting it could show an empty stamp to a script that runs beside this one.
if (!isStamped()) writeFileSync(stamp, lock);
run(node, ["scripts/build.ts"]);
