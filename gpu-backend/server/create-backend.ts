import type { BackendReplicas } from "../../core/datastore/backend-replicas.ts";
import type { GrammarCompiler } from "../../core/grammar/grammar.ts";
import { deviceSource } from "../../core/modes/device/device-source.ts";
import { sampledSource } from "../../core/modes/rejection/sampled-source.ts";
import { STAGED_EXTENSION, STAGED_STEP } from "../../core/modes/staged/staged-step.ts";
import type { Capability } from "../../core/protocol/capabilities.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import type { Tokenizing } from "../../core/protocol/tokens.ts";
import { Scheduler, type SchedulerOptions } from "../../core/scheduler/scheduler.ts";
import { Backend } from "../../core/serving/backend.ts";
import type { DraftContext } from "../../core/speculation/draft-source.ts";
import { edgeSource } from "../../core/speculation/edge-source.ts";
import { headSource } from "../../core/speculation/head-source.ts";
import { localSource, type OpenDrafting } from "../../core/speculation/local-source.ts";

export interface CreateBackendOptions
  extends Omit<SchedulerOptions, "draftSources" | "stepExtension"> {
  model: ModelInfo;
  /** What the model and its tokenizer can do. */
  capabilities?: Capability[];
  tokenizer: Tokenizing;
  grammars?: GrammarCompiler;
  /** Opens the backend's own n-gram drafter for a sequence. */
  openDrafting: OpenDrafting;
  /** Absent if it keeps no replicas of datastores. */
  replicas?: BackendReplicas;
  /** How many sequences may wait, beyond those that are running. */
  maxWaiting: number;
}

export type ScheduledBackend = Backend & { readonly scheduler: Scheduler };

/** Makes a backend whose generator is our scheduler. Draft sources and modes are plugged in here. */
export function createBackend(options: CreateBackendOptions): ScheduledBackend {
  // A replica does not stand in for an edge that may run a draft model.
  const forEdge = (context: DraftContext): DraftContext =>
    options.model.drafter && context.settings.drafter !== "ngram"
      ? { ...context, replica: undefined }
      : context;
  const scheduler = new Scheduler({
    ...options,
    stepExtension: options.cacheLimits.stepExtension === STAGED_EXTENSION ? STAGED_STEP : undefined,
    draftSources: [
      (context) => sampledSource(context) ?? edgeSource(forEdge(context)),
      deviceSource,
      headSource,
      localSource(options.openDrafting),
    ],
  });
  const backend = new Backend({
    generator: scheduler,
    model: options.model,
    capabilities: options.capabilities,
    replicas: options.replicas,
    tokenizer: options.tokenizer,
    vocabulary: options.vocabulary,
    grammars: options.grammars,
    clock: options.clock,
    capacity: options.maxRunning + options.maxWaiting,
    onError: options.onStepError,
  });
  return Object.assign(backend, { scheduler });
}
