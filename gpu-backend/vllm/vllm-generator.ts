import { type Capability, findUnmet, listRequirements } from "../../core/protocol/capabilities.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Scored, Vocabulary } from "../../core/protocol/tokens.ts";
import type {
  GenerationHandle,
  GenerationListener,
  GenerationRequest,
  Generator,
} from "../../core/scheduler/generator.ts";
import type { OpenDraftSource } from "../../core/speculation/draft-source.ts";
import { DraftingTime } from "../../core/speculation/drafting-time.ts";
import type { FaultLog } from "../../core/speculation/fault-log.ts";
import { TenantPriors } from "../../core/speculation/priors.ts";
import { SPECULATION_POLICIES } from "../../core/speculation/speculation-policies.ts";
import { type Cancel, type Clock, every } from "../../core/util/clock.ts";
import { LruMap } from "../../core/util/lru-map.ts";
import { CAPABILITIES } from "../loader/load-model.ts";
import type { Completion } from "./vllm-api.ts";
import { VllmSequence } from "./vllm-sequence.ts";
import type { VllmServer } from "./vllm-server.ts";

export interface VllmGeneratorOptions {
  server: VllmServer;
  clock: Clock;
  vocabulary: Vocabulary;
  draftSources: readonly OpenDraftSource[];
  faults: FaultLog;
}

/** vLLM owns the batch, so no answer can be held back for a draft, or put first for a deadline. */
export const VLLM_CAPABILITIES: Capability[] = [
  ...CAPABILITIES,
  "grammar",
  "no_awaited_drafts",
  "no_deadlines",
  "no_prompt_scores",
  "no_rejection_sampling",
];

const REMEMBERED_TENANTS = 1024;
const CHECK_PERIOD_MS = 1000;
/** vLLM's health check passes while its engine hangs, so answers that stop are the only sign. */
const MAX_SILENCE_MS = 60_000;
/** If no answer has begun, the silence may be a long prefill. `fetch` itself gives up after 300 s. */
const MAX_FIRST_TOKEN_MS = 240_000;

/** Generates with a vLLM server, which batches, caches and verifies. Drafts and text are made here. */
export class VllmGenerator implements Generator {
  readonly #options: VllmGeneratorOptions;
  readonly #sequences = new Set<VllmSequence>();
  readonly #priors = new LruMap(REMEMBERED_TENANTS, () => new TenantPriors());
  readonly #draftingTime: DraftingTime;
  readonly #retryTokens: number[] = [];
  readonly #stopChecking: Cancel;
  #openRequests = 0;
  /** When vLLM last gave a token, or was given work after having none. */
  #heardAt = 0;

  constructor(options: VllmGeneratorOptions) {
    const { clock, vocabulary } = options;
    this.#options = options;
    this.#draftingTime = new DraftingTime(clock);
    // A retry token should seldom be sampled, and a vocabulary ends with padding or its rarest tokens.
    for (let token = vocabulary.size - 1; this.#retryTokens.length < 2; token--)
      if (!vocabulary.endsText(token)) this.#retryTokens.push(token);
    this.#stopChecking = every(clock, CHECK_PERIOD_MS, () => this.#check());
  }

  get runningCount(): number {
    return [...this.#sequences].filter((sequence) => sequence.isRunning).length;
  }

  get isStalled(): boolean {
    return !this.#options.server.isUp;
  }

  open(request: GenerationRequest, listener: GenerationListener): GenerationHandle {
    const { server, clock, vocabulary, draftSources, faults } = this.#options;
    // An edge of release 0.1 does not route by capabilities.
    const unmet = findUnmet(listRequirements(request.generation), VLLM_CAPABILITIES);
    if (unmet) {
      const message = `${unmet.param}: a vLLM backend lacks the capability "${unmet.capability}".`;
      throw new OutriderError("unsupported_parameter", message, unmet.param);
    }
    if (!server.isUp) throw createLostError();
    const sequence: VllmSequence = new VllmSequence(request, listener, {
      clock,
      vocabulary,
      draftSources,
      drafting: {
        policies: SPECULATION_POLICIES,
        draftingTime: this.#draftingTime,
        priors: this.#priors.of(request.tenant),
      },
      router: server.router,
      retryTokens: this.#retryTokens,
      complete: (completion, signal) => this.#complete(completion, signal),
      onDraftError: (error) => faults.report("An answer went on without drafts", error),
      onEnd: () => this.#sequences.delete(sequence),
    });
    this.#sequences.add(sequence);
    return sequence;
  }

  close(): void {
    this.#stopChecking();
  }

  /** Whatever goes wrong with vLLM, the edge is told to continue the answer elsewhere. */
  async *#complete(
    completion: Omit<Completion, "model">,
    signal: AbortSignal,
  ): AsyncGenerator<Scored[]> {
    const { server, clock, faults } = this.#options;
    if (!server.isUp) throw createLostError();
    if (this.#openRequests++ === 0) this.#heardAt = clock.now();
    try {
      for await (const run of server.complete(completion, signal)) {
        this.#heardAt = clock.now();
        yield run;
      }
    } catch (error) {
      if (signal.aborted || error instanceof OutriderError) throw error;
      // The fault may be this request's alone, so the health check decides about the others.
      faults.report("A request to vLLM failed", error);
      void server.check();
      throw createLostError();
    } finally {
      this.#openRequests--;
    }
  }

  #check(): void {
    const { server, clock } = this.#options;
    const limitMs = this.runningCount > 0 ? MAX_SILENCE_MS : MAX_FIRST_TOKEN_MS;
    if (this.#openRequests > 0 && clock.now() - this.#heardAt > limitMs)
      server.markDown(new Error(`It gave no token for ${limitMs / 1000} s.`));
    if (!server.isUp) for (const sequence of this.#sequences) sequence.fail(createLostError());
    void server.check();
  }
}

function createLostError(): OutriderError {
  return new OutriderError("sequence_lost", "The backend's vLLM is not answering.");
}
