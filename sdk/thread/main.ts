/** The device's worker. It is bundled, with all that it imports, into `device-worker.js`. */
import type { DeviceOptions, Order, Reply } from "../device-thread.ts";
import { SessionDrafter } from "./session-drafter.ts";
import { Ends } from "./split-ends.ts";
import { generate } from "./split-generate.ts";

let drafter: SessionDrafter;
let ends: Ends;

const METHODS = {
  async *loadDrafter(options: DeviceOptions) {
    drafter = await SessionDrafter.load(options);
    yield { provider: drafter.provider };
  },
  async *attach(session: string, apiKey: string | undefined) {
    yield await drafter.attach(session, apiKey);
  },
  async *detach(session: string) {
    yield drafter.detach(session);
  },
  async *loadSplit(options: DeviceOptions) {
    ends = await Ends.load(options);
    yield { provider: ends.provider };
  },
  generate: (params: unknown) => generate(ends, params),
};

const threads = Object(globalThis).process?.getBuiltinModule?.("node:worker_threads");
const port: MessagePort = threads?.parentPort ?? globalThis;
const running = new Set<number>();

port.onmessage = async ({ data: order }: MessageEvent<Order>) => {
  const { id } = order;
  const reply = (message: Reply): void => port.postMessage(message);
  if ("cancel" in order) return void running.delete(id);
  running.add(id);
  try {
    for await (const item of Object(METHODS)[order.method](...order.args)) {
      if (!running.has(id)) break;
      reply({ id, item });
    }
    reply({ id, isDone: true });
  } catch (error) {
    const { name, message = String(error), code, status, param } = Object(error);
    reply({ id, error: { name, message, code, status, param } });
  }
};
