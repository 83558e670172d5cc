/** One sequence's use of the Dispatcher's draft model: whether to, how deep, and how well it went. */
import { Average } from "../average.ts";
import type { Route, Routing } from "../control/router.ts";
import { LengthRule, passesInStep } from "../control/starting-depth.ts";
import { acceptedPath, type Draft, type DraftSubject, firstNodes, ROOT } from "../draft.ts";
import type { Guesser } from "../guessing/guesser.ts";
import { freshTokens } from "../guessing/lookahead.ts";
import { ModelDrafting } from "../guessing/model-drafting.ts";
import type { Want } from "../link/frames.ts";
import type { Job } from "./answer.ts";
import type { Drafters } from "./drafters.ts";

/** Two drafts for one place, cut to the nodes that pay, until the answer shows what they were worth. */
interface Wager {
  route: Route;
  draft: Draft;
  ngram: Draft;
  price: number;
  workMs: number;
}

/** A cache that has gone unused for this many turns makes room for another sequence's. */
const IDLE_TURNS = 24;
const MAX_PASSES = 12;

export class ModelSeat {
  readonly #drafters: Drafters;
  readonly #job: Job;
  readonly #guesser: Guesser;
  readonly #subject: DraftSubject;
  readonly #output: readonly number[];
  readonly #router: Routing;
  readonly #ownWorth = new Average(0.1);
  readonly #workMs = new Average(0.15);
  #drafting: ModelDrafting | undefined;
  #lengthRule: LengthRule | undefined;
  #wagers: Wager[] = [];
  #idleTurns = 0;
  #isClosed = false;

  constructor(
    drafters: Drafters,
    guesser: Guesser,
    sequence: { job: Job; subject: DraftSubject; output: readonly number[] },
  ) {
    this.#drafters = drafters;
    this.#guesser = guesser;
    this.#job = sequence.job;
    this.#subject = sequence.subject;
    this.#output = sequence.output;
    this.#router = drafters.parts.router(drafters.priors.of(sequence.job.tenant).routes);
  }

  /** `output` already holds the tokens. */
  commit(tokens: readonly number[]): void {
    this.#drafting?.commit(tokens);
    this.#wagers = this.#wagers.filter((wager) => !this.#settle(wager));
  }

  /** Returns nothing if the n-gram draft should go as it is. */
  async draft(want: Want, ngram: Draft): Promise<{ draft: Draft; workMs: number } | undefined> {
    const { crowd, parts } = this.#drafters;
    const { price, stepMs, limitMs = Number.POSITIVE_INFINITY } = want;
    const { drafter, minNodes } = this.#job.generation.speculation;
    const sharers = crowd.size + Number(!crowd.has(this));
    const roundTripMs = Math.max(0, want.lagMs - this.#workMs.value);
    const isForced = drafter === "model" || drafter === "both";
    const route = isForced ? drafter : this.#choose(want, roundTripMs, sharers);
    const drafting = route === "ngram" ? this.#rest() : this.#sit();
    const paying = (draft: Draft): Draft =>
      firstNodes(draft, draft.chances.filter((chance) => chance > price).length);
    if (!drafting) {
      this.#workMs.add(0);
      this.#wagers.push({
        route: "ngram",
        draft: paying(ngram),
        ngram: paying(ngram),
        price,
        workMs: 0,
      });
      return undefined;
    }

    const passMs = this.#guesser.passMs(1, 1);
    const first = Math.max(2, passesInStep(stepMs, roundTripMs, sharers * passMs));
    this.#lengthRule ??= new LengthRule(2, Math.min(MAX_PASSES, first));
    const catchUpMs = this.#catchUpMs();
    const result = await drafting.draft(
      parts.plan({
        ...{ nodes: want.nodes, minChance: want.minChance, price },
        passes:
          minNodes > 0 ? MAX_PASSES : Math.min(MAX_PASSES, want.depth, this.#lengthRule.length),
        roundMs: minNodes > 0 ? Number.POSITIVE_INFINITY : (stepMs + roundTripMs) / sharers,
        limitMs: isForced ? Number.POSITIVE_INFINITY : limitMs - stepMs - roundTripMs,
        ngram: route === "both" ? ngram : undefined,
      }),
    );
    const workMs = Math.max(0, result.workMs - catchUpMs);
    this.#workMs.add(result.workMs);
    if (!isForced)
      this.#wagers.push({
        route,
        draft: paying(result.draft),
        ngram: paying(ngram),
        price,
        workMs,
      });
    return result;
  }

  readAhead(): Promise<number | undefined> | undefined {
    const { crowd, parts } = this.#drafters;
    return parts.readsAhead && crowd.has(this) ? this.#drafting?.readAhead() : undefined;
  }

  close(): void {
    this.#isClosed = true;
    this.#leave();
  }

  #choose({ stepMs, ownWorth }: Want, roundTripMs: number, crowd: number): Route {
    this.#ownWorth.add(ownWorth);
    const [passMs, catchUpMs] = [this.#guesser.passMs(1, 1), this.#catchUpMs()];
    return this.#router.choose({
      stepMs,
      roundTripMs,
      crowd,
      passMs,
      catchUpMs,
      ownWorth: this.#ownWorth.value,
    });
  }

  #catchUpMs(): number {
    const guesser = this.#guesser;
    const length = this.#subject.prompt.length + this.#output.length;
    const behind = this.#drafting?.behind ?? Math.min(length, freshTokens(guesser.window));
    return guesser.passMs(Math.max(1, behind), 1) - guesser.passMs(1, 1);
  }

  #sit(): ModelDrafting | undefined {
    const { crowd, priors } = this.#drafters;
    const guessing =
      this.#drafting || this.#isClosed ? undefined : this.#guesser.open(this.#subject);
    if (guessing) {
      const start = { text: this.#subject.prompt.concat(this.#output), at: this.#output.length };
      const { acceptance } = priors.of(this.#job.tenant);
      this.#drafting = new ModelDrafting(this.#guesser, guessing, start, acceptance);
    }
    if (this.#drafting) crowd.add(this);
    this.#idleTurns = 0;
    return this.#drafting;
  }

  #rest(): undefined {
    this.#drafters.crowd.delete(this);
    if (++this.#idleTurns >= IDLE_TURNS) this.#leave();
  }

  #leave(): void {
    this.#drafters.crowd.delete(this);
    this.#drafting?.close();
    this.#drafting = undefined;
  }

  /** False while the answer is still on a path of either draft. */
  #settle({ route, draft, ngram, price, workMs }: Wager): boolean {
    const [path, ngramPath] = [
      acceptedPath(draft, this.#output),
      acceptedPath(ngram, this.#output),
    ];
    if (draft.at + Math.max(path.length, ngramPath.length) >= this.#output.length) return false;
    const tokens = path.length - price * draft.tokens.length;
    const ngramTokens = ngramPath.length - price * ngram.tokens.length;
    this.#router.observe(route, { tokens, ngramTokens, workMs });
    const isWhole = !draft.parents.includes(path.at(-1) ?? ROOT);
    if (route !== "ngram") this.#lengthRule?.update(path.length, path.length + Number(!isWhole));
    return true;
  }
}
