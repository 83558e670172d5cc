/** A Dispatcher's drafting: which sequences get drafts, their drafters, and learning from answers. */

import { waitsForEdge } from "../protocol/generation.ts";
import type { Clock } from "../util/clock.ts";
import type { Job } from "./answer.ts";
import { DraftQueue } from "./draft-queue.ts";
import type { EdgeSequence } from "./edge-sequence.ts";
import type { Datastores, DraftRefiners } from "./extensions.ts";
import { allowsNgrams, SequenceDrafter } from "./sequence-drafter.ts";

export interface EdgeDraftingOptions {
  datastores: Datastores;
  refiners?: DraftRefiners;
  clock: Clock;
  /** Is told of each piece of drafting, and may pause to let messages through. */
  spend(workMs: number): Promise<void>;
  /** A drafter has failed, and the answer goes on without it. */
  onDraftError?(error: unknown): void;
}

export class EdgeDrafting {
  readonly queue: DraftQueue;
  readonly #options: EdgeDraftingOptions;

  constructor(options: EdgeDraftingOptions) {
    this.#options = options;
    this.queue = new DraftQueue(options.spend, options.clock);
  }

  /** Whether to draft for a new job. Past N_max it is answered with the backend's own drafts alone. */
  accepts({ generation: { speculation }, model }: Job, others: readonly EdgeSequence[]): boolean {
    const hasDrafter = allowsNgrams(speculation) || this.#options.refiners?.isAvailable(model);
    if (speculation.maxNodes === 0 || !hasDrafter) return false;
    const drafted = others.filter((other) => other.edgeDrafts).length;
    return waitsForEdge(speculation) || drafted < this.queue.maxSequences;
  }

  /** Gives a drafter to a sequence whose prompt is known, if it was accepted. */
  start(sequence: EdgeSequence): void {
    if (!sequence.edgeDrafts) return;
    const { job, backend, tag, output } = sequence;
    const { datastores, refiners, onDraftError } = this.#options;
    const subject = sequence.subject!;
    const settings = job.generation.speculation;
    sequence.drafter = new SequenceDrafter(
      { tenant: job.tenant, model: job.model, settings, subject, output },
      {
        queue: this.queue,
        openNgram: () => datastores.open(job, subject),
        refiners,
        send: (draft) => backend.send({ type: "draft", tag, ...draft }),
        onError: (error) => onDraftError?.(error),
      },
    );
  }

  /** Adds a finished answer to its tenant's datastore. A failure here does not fail the answer. */
  learn({ job, output, drafter }: EdgeSequence): void {
    try {
      if (job.learn) this.#options.datastores.learn(job, output, drafter?.ngram);
    } catch (error) {
      this.#options.onDraftError?.(error);
    }
  }
}
