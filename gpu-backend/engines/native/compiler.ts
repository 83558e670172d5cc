/** Compiles the kernels with the system's C compiler, once for each version of their source. */
import { execFile } from "node:child_process";
import * as fs from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { packagePath } from "../../built.ts";
import { sha256 } from "../../model-files/cache.ts";
import { makeOnce, scratchPathFor } from "../../model-files/scratch.ts";

export interface Toolchain {
  /** The command and any leading arguments, such as `ccache cc`. */
  compiler: string[];
  flags: string[];
}

const KERNELS_FOLDER = packagePath("gpu-backend/engines/native/kernels");

/**
 * The flags of every build. With contraction off, the compiler fuses no multiplication and addition
 * of its own accord, so every compiler and CPU rounds alike.
 */
export const BASE_FLAGS = [
  "-std=gnu11",
  "-O2",
  "-ftree-vectorize",
  "-ffp-contract=off",
  "-fno-math-errno",
  "-fPIC",
  "-fvisibility=hidden",
  "-pthread",
];

/** NEON needs no flag: every 64-bit Arm has it. */
export const VECTOR_FLAGS = process.arch === "x64" ? ["-mavx2", "-mfma", "-mf16c"] : [];

const HOW_TO_INSTALL =
  process.platform === "darwin"
    ? "xcode-select --install"
    : "apt install gcc, or your system's equal";

const run = promisify(execFile);

function kernelSources(): string[] {
  return fs.globSync("*.c", { cwd: KERNELS_FOLDER }).map((name) => join(KERNELS_FOLDER, name));
}

/**
 * Returns the path of the shared library, and compiles it if need be. It appears whole or not at
 * all, so processes that start together may each compile it, and none loads half a file.
 */
export async function installKernels(): Promise<string> {
  if (process.platform === "win32") throw new Error("the kernels need Linux, macOS or WSL");
  const flags = [...BASE_FLAGS, ...VECTOR_FLAGS];
  const files = fs.globSync("*.[ch]", { cwd: KERNELS_FOLDER }).sort();
  const texts = files.map((name) => fs.readFileSync(join(KERNELS_FOLDER, name), "utf8"));
  const version = sha256(JSON.stringify([flags, texts])).slice(0, 16);
  const path = packagePath(`dist/kernels-${process.platform}-${process.arch}-${version}.so`);
  if (fs.existsSync(path)) return path;

  await makeOnce(path, async () => {
    const compiler = await findCompiler();
    console.error("Compiling the native engine's kernels…");
    await compileLibrary({ compiler, flags }, path);
  });
  return path;
}

export async function compileLibrary({ compiler, flags }: Toolchain, path: string): Promise<void> {
  const scratch = scratchPathFor(path);
  const compile = (...args: string[]): Promise<unknown> =>
    run(compiler[0]!, [...compiler.slice(1), ...flags, ...args], { cwd: scratch }).catch(
      (error) => {
        const lines: string[] = (error.stderr || error.message).trim().split("\n");
        const cause = lines.find((line) => line.includes("error")) ?? lines[0];
        throw new Error(`${compiler.join(" ")} could not compile the kernels: ${cause}`);
      },
    );
  try {
    fs.mkdirSync(scratch, { recursive: true });
    const queue = kernelSources().values();
    const compileRest = async (): Promise<void> => {
      for (const source of queue) await compile("-c", source);
    };
    // Every compiler must have ended before its folder is removed.
    const jobs = await Promise.allSettled(
      Array.from({ length: availableParallelism() }, compileRest),
    );
    for (const job of jobs) if (job.status === "rejected") throw job.reason;
    await compile("-shared", ...fs.globSync("*.o", { cwd: scratch }), "-lm", "-o", "library");
    await using library = await fs.promises.open(join(scratch, "library"));
    await library.sync();
    fs.renameSync(join(scratch, "library"), path);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

/** The one that `CC` names, or else the first of the usual ones that runs. */
export async function findCompiler(): Promise<string[]> {
  const named = process.env.CC?.trim();
  for (const [command, ...args] of named ? [named.split(/\s+/)] : [["cc"], ["gcc"], ["clang"]]) {
    try {
      await run(command!, [...args, "--version"]);
      return [command!, ...args];
    } catch {
      // It is not installed.
    }
  }
  const missing = named ? `CC names ${named}, which does not run` : "no C compiler was found";
  throw new Error(`${missing}. Install GCC or Clang (${HOW_TO_INSTALL})`);
}
