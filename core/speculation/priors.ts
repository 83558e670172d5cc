import { Ewma } from "../util/statistics.ts";
import { CalibrationCurve } from "./calibration.ts";
import { GainHistory } from "./drafter-gate.ts";

/** What earlier sequences have shown about one draft source. */
export class SourcePriors {
  readonly curve = new CalibrationCurve();
  readonly gains = new GainHistory();
  /** For a remote source: the tokens per step that waiting for its drafts has added. */
  readonly advantage = new Ewma(0.3);
}

/** What a tenant's new sequence starts from. It reflects their text, so tenants do not share it. */
export class TenantPriors {
  readonly edge = new SourcePriors();
  readonly local = new SourcePriors();
  readonly head = new SourcePriors();
}
