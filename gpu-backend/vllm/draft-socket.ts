/** The Unix socket on which vLLM's plugin reports each step, and gets drafts. Lines are JSON. */
import { once } from "node:events";
import { chmodSync, lstatSync, mkdirSync, rmSync } from "node:fs";
import { connect, createServer, type Socket } from "node:net";
import { dirname } from "node:path";
import { createInterface } from "node:readline";
import {
  type Chain,
  encodeReply,
  type PluginHello,
  pluginHello,
  type StepReport,
  stepReport,
} from "./messages.ts";

export interface DraftSocketOptions {
  path: string;
  /** Returns a chain for each report. vLLM's whole batch waits meanwhile. */
  onStep(step: StepReport, hello: PluginHello): Chain[];
  onError(error: unknown): void;
}

/** macOS allows no more, and a longer path is cut short without an error. */
const MAX_PATH_BYTES = 103;

/** Returns a function that stops listening. */
export async function listenForSteps(options: DraftSocketOptions): Promise<() => void> {
  const { path } = options;
  if (Buffer.byteLength(path) > MAX_PATH_BYTES)
    throw new Error(`--vllm-socket can have ${MAX_PATH_BYTES} bytes at most: ${path}`);
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  await removeStale(path);
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket.on("close", () => sockets.delete(socket)));
    answerSteps(socket, options);
  });
  await once(server.listen(path), "listening");
  chmodSync(path, 0o600);
  return () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
}

function answerSteps(socket: Socket, { onStep, onError }: DraftSocketOptions): void {
  let hello: PluginHello | undefined;
  const lines = createInterface(socket);
  // The plugin hangs up whenever a reply is late, and connects again later.
  for (const source of [socket, lines]) source.on("error", () => socket.destroy());
  lines.on("line", (line) => {
    if (socket.destroyed) return;
    try {
      const message: unknown = JSON.parse(line);
      if (!hello) hello = pluginHello.parse(message);
      else socket.write(encodeReply(onStep(stepReport.parse(message), hello), hello.vocab_size));
    } catch (error) {
      socket.destroy();
      onError(error);
    }
  });
}

/** A process that was killed leaves its socket behind. */
async function removeStale(path: string): Promise<void> {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found) return;
  if (!found.isSocket()) throw new Error(`--vllm-socket: ${path} exists, and is not a socket.`);
  const socket = connect(path);
  const isStale = await once(socket, "connect").then(
    () => false,
    (error) => error.code === "ECONNREFUSED",
  );
  socket.destroy();
  if (!isStale) throw new Error(`${path} is in use. Give each vLLM its own --vllm-socket.`);
  rmSync(path);
}
