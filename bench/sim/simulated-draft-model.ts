/** A draft model that is right as often as it is told to be, and whose probabilities are calibrated. */

import type { Cell, DraftModel, DraftTopK } from "../../core/modes/draft-model/draft-model.ts";
import type { DraftSubject } from "../../core/protocol/draft.ts";
import { hashString } from "../../core/util/hash.ts";

export interface DraftModelOptions {
  /** How often its likeliest token is right. */
  accuracy(subject: DraftSubject): number;
  passMs: number;
  /** For each further cell of a pass. */
  cellMs: number;
  maxCaches: number;
}

/** Each runner-up token gets this share of the probability that the likelier ones leave. */
const RUNNER_UP = 0.25;
const WRONG = 2 ** 17;

export function simulateDraftModel(
  options: DraftModelOptions,
  answerTo: (subject: DraftSubject) => readonly number[],
): DraftModel {
  let openCaches = 0;
  return {
    window: 512,
    passMs: (cells) => options.passMs + options.cellMs * (cells - 1),
    open(subject) {
      if (openCaches === options.maxCaches) return undefined;
      openCaches++;
      const answer = answerTo(subject);
      const isTrue = (cell: Cell | undefined): boolean =>
        !cell || cell.at <= 0 || (cell.token === answer[cell.at - 1] && isTrue(cell.parent));
      const predict = (cell: Cell): DraftTopK =>
        rankDraftTokens(
          `${answer[0]} ${answer.length} ${cell.at}`,
          options.accuracy(subject),
          isTrue(cell) ? answer[cell.at] : undefined,
        );
      return {
        read: async (cells, wanted) => cells.slice(cells.length - wanted).map(predict),
        forget() {},
        close: () => void openCaches--,
      };
    },
  };
}

function rankDraftTokens(place: string, accuracy: number, truth: number | undefined): DraftTopK {
  const uniform = (salt: string): number =>
    (Math.imul(hashString(salt + place), 0x9e3779b1) >>> 0) / 2 ** 32;
  // A power of a uniform number has this mean.
  const first = 0.999 * uniform("sure") ** (1 / accuracy - 1);
  const shares = [first, RUNNER_UP * (1 - first), RUNNER_UP * (1 - RUNNER_UP) * (1 - first)].sort(
    (a, b) => b - a,
  );
  let draw = uniform("right");
  const tokens = shares.map((share, rank) => {
    const isRight = draw >= 0 && draw < share;
    draw -= share;
    return isRight && truth !== undefined ? truth : WRONG + rank;
  });
  return { tokens, shares, entropy: 3 * (1 - first), spread: 1 };
}
