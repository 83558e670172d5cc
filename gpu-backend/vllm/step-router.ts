import { randomUUID } from "node:crypto";
import type { SpeculationPlan } from "../../core/speculation/plan.ts";
import type { Clock } from "../../core/util/clock.ts";
import { Ewma } from "../../core/util/statistics.ts";
import type { Chain, PluginHello, Report, StepReport } from "./messages.ts";

/** Takes a request's report, and returns its draft. The plan's depth is the most that it may hold. */
export type OnReport = (report: Report, plan: SpeculationPlan, hello: PluginHello) => Chain;

/** vLLM pads every draft to one length, so an unlikely token costs no more than an empty place. */
const MIN_ACCEPT_PROB = 0.02;
/** Once this share of the plugin's wait has passed, the step's other requests get no draft. */
const DRAFTING_SHARE = 0.5;
/** A longer gap between two reports is idle time, and not a step. */
const MAX_STEP_MS = 1000;

/** Passes each report of a step to its request, and limits drafting so that the reply meets `wait_ms`. */
export class StepRouter {
  readonly #clock: Clock;
  readonly #requests = new Map<string, OnReport>();
  readonly #stepMs = new Ewma(0.1);
  #steppedAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Returns the request's tag, which no other client of vLLM can guess. */
  add(onReport: OnReport): string {
    const tag = randomUUID();
    this.#requests.set(tag, onReport);
    return tag;
  }

  remove(tag: string): void {
    this.#requests.delete(tag);
  }

  answer({ width, reports }: StepReport, hello: PluginHello): Chain[] {
    const now = this.#clock.now();
    if (now - this.#steppedAt < MAX_STEP_MS) this.#stepMs.add(now - this.#steppedAt);
    this.#steppedAt = now;
    const draftingMs = DRAFTING_SHARE * hello.wait_ms;
    const plainMs = this.#stepMs.value || MAX_STEP_MS;
    const plan: SpeculationPlan = {
      minAcceptProb: MIN_ACCEPT_PROB,
      cheapNodes: 0,
      depth: width,
      // A grammar spends about 1 / tokensPerMs on its masks, so all requests' must fit in the wait.
      tokensPerMs: reports.length / Math.min(plainMs, draftingMs),
      nodeMs: 0,
      plainMs,
      limitMs: Number.POSITIVE_INFINITY,
      draftNodeTokens: 0,
      awaited: new Set(),
    };
    return reports.map((report) => {
      const terms = this.#clock.now() - now < draftingMs ? plan : { ...plan, depth: 0 };
      return this.#requests.get(report.tag)?.(report, terms, hello) ?? { tokens: [] };
    });
  }
}
