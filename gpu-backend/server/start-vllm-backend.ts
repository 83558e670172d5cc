/** Puts together a backend whose generator is a vLLM server. */
import { errorMessage } from "../../core/protocol/errors.ts";
import { Backend } from "../../core/serving/backend.ts";
import { edgeSource } from "../../core/speculation/edge-source.ts";
import { FaultLog } from "../../core/speculation/fault-log.ts";
import { localSource } from "../../core/speculation/local-source.ts";
import { systemClock as clock } from "../../core/util/clock.ts";
import { Drafter } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import { loadKernel } from "../built.ts";
import { startReplicas } from "../replicas/start-replicas.ts";
import type { OpenedVllm } from "../vllm/open-vllm.ts";
import { VLLM_CAPABILITIES, VllmGenerator } from "../vllm/vllm-generator.ts";
import { LinkServer } from "./link-server.ts";
import { type RunningBackend, type ServeOptions, serveBackend } from "./start-backend.ts";

export function startVllmBackend(vllm: OpenedVllm, options: ServeOptions): Promise<RunningBackend> {
  const { log, token, datastoreReplicaMb } = options;
  const { server, vocabulary, grammars } = vllm;
  const kernel = loadKernel("drafter");
  const drafter = new Drafter(new Heap(kernel));
  const running = datastoreReplicaMb ? startReplicas(kernel, datastoreReplicaMb, log) : undefined;
  const onError = (error: unknown): void =>
    log("error", "step_failed", { problem: errorMessage(error) });
  const generator = new VllmGenerator({
    server,
    clock,
    vocabulary,
    draftSources: [edgeSource, localSource((subject) => drafter.open(subject))],
    faults: new FaultLog(clock, onError),
  });
  const backend = new Backend({
    generator,
    model: vllm.info,
    capabilities: VLLM_CAPABILITIES,
    replicas: running?.replicas,
    tokenizer: vllm.tokenizer,
    vocabulary,
    grammars,
    clock,
    capacity: options.maxRunning + options.maxWaiting,
    onError,
  });
  const link = new LinkServer(backend, {
    token,
    log,
    describe: () => ({
      ...vllm.runtime,
      vllm: { up: server.isUp, ...server.facts.identity },
      peak_resident_bytes: 1024 * process.resourceUsage().maxRSS,
      replicas: backend.replicas?.stats,
      grammar_ms: grammars.busyMs,
    }),
    acceptSplit: undefined,
    files: new Map(),
  });
  return serveBackend(backend, link, options, async () => {
    generator.close();
    await running?.stop();
  });
}
