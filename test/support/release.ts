/**
 * The last release, built from the repository's history, for the checks in test/compat. The build is
 * kept in dist/release, so only the first check pays for it.
 */
import assert from "node:assert/strict";
import {
  existsSync,
  globSync,
  mkdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join, resolve } from "node:path";
import { run, serve } from "./command.ts";
import { scratch } from "./scratch.ts";

export const RELEASE = "165f3f7";

async function succeed(command, cwd) {
  const { code, stdout, stderr } = await run(command, { cwd });
  assert.equal(code, 0, `${command.join(" ")} failed:\n${stdout}${stderr}`);
}

/** Resolves to the root of a built checkout of the release. */
export async function buildRelease() {
  const root = resolve("dist/release", RELEASE);
  const stamp = join(root, ".built");
  const lock = readFileSync("package-lock.json", "utf8");
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === lock) return root;

  const archive = join(scratch(), "release.tar");
  const { code, stderr } = await run(["git", "archive", "--output", archive, RELEASE]);
  assert.equal(code, 0, `These checks need a clone whose history has ${RELEASE}. ${stderr}`);
  rmSync(root, { recursive: true, force: true });
  mkdirSync(root, { recursive: true });
  await succeed(["tar", "-xf", archive], root);
  // With other dependencies than ours, the release's setup script installs its own.
  if (readFileSync(join(root, "package-lock.json"), "utf8") === lock)
    symlinkSync(resolve("node_modules"), join(root, "node_modules"), "dir");
  await succeed(["npm", "run", "build"], root);
  writeFileSync(stamp, lock);
  return root;
}

/** Packs the release's SDK, and resolves to the folder into which that package is unpacked. */
export async function packReleasedSdk() {
  const folder = scratch();
  await succeed(["npm", "pack", "--pack-destination", folder], join(await buildRelease(), "sdk"));
  await succeed(["tar", "-xzf", ...globSync(join(folder, "*.tgz"))], folder);
  return join(folder, "package");
}

/** Runs a server of the release, such as `["dev", "--state-dir", folder]`, until `stop` or the test's end. */
export async function startRelease(t, args, variables) {
  return startServer(t, await buildRelease(), args, variables);
}

/** Like `startRelease`, but runs the code of this checkout. */
export function startCurrent(t, args, variables) {
  return startServer(t, ".", args, variables);
}

async function startServer(t, cwd, args, variables) {
  const command = [process.execPath, "cli/main.ts", ...args, "--port", "0"];
  const server = await serve(t, command, { cwd, env: { ...process.env, ...variables } });
  const stop = () => {
    server.child.kill("SIGTERM");
    return server.exited;
  };
  return { ...server, stop };
}
