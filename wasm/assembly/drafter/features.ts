/**
 * Computes the ranker's input features for a candidate token. Each is scaled to be near 1 in size.
 */
import { Span } from "../span";
import { alignments, getCounts, LEVELS, symbols, totals } from "./candidate-table";
import { Context } from "./context";
import { longestInText } from "./evidence";
import { fastLog, logOnePlus } from "./math";
import { leftOver } from "./mixture";
import { Sequence } from "./sequence";
import { FEATURES } from "./weights";

// The first LEVELS features are the candidate's share of the counts at each level. Its other
// features come next, and those that all of a node's candidates share come last.
export const NOISE = LEVELS;
export const AT_CURSOR = LEVELS + 1;
export const FIRST_SHARED = LEVELS + 14;

export function describeContext(sequence: Sequence, context: Context, into: Span<f32>): void {
  const order = context.ranges.longestOrder;
  const shared = into.from(FIRST_SHARED);
  shared[0] = 1;
  shared[1] = logOnePlus(longestInText) / 2;
  shared[2] = logOnePlus(order) / 2;
  shared[3] = logOnePlus(context.ranges.sizeAt(order)) / 4;
  shared[4] = logOnePlus(context.ranges.sizeAt(1)) / 8;
  shared[5] = logOnePlus(context.missed) / 3;
  shared[6] = logOnePlus(min(context.run, 256)) / 3;
  shared[7] = logOnePlus(min(context.end - sequence.outputStart, 1024)) / 5;
  shared[8] = sequence.temperature;
  shared[FEATURES - FIRST_SHARED - 1] = sqrt(leftOver);
}

export function describeCandidate(
  sequence: Sequence,
  context: Context,
  candidate: i32,
  probability: f32,
  noise: f32,
  into: Span<f32>,
): void {
  const counts = getCounts(candidate);
  for (let level = 0; level < LEVELS; level += 4) {
    const total = f32x4.pmax(totals.read4(level), f32x4.splat(1e-6));
    into.write4(level, f32x4.sqrt(f32x4.div(counts.read4(level), total)));
  }
  const text = sequence.text;
  const symbol = symbols[candidate];
  const latest = text.latest(symbol);
  const atCursor = context.cursor < context.end && text.symbols[context.cursor] === symbol;
  const replaced = min(context.cursor + context.missed, context.end - 1);
  const back = distanceBack(text.symbols, context.end, symbol);

  into[NOISE] = noise;
  into[AT_CURSOR] = atCursor && !context.missed ? logOnePlus(min(context.run, 64)) / 2 : 0;
  const own = into.from(AT_CURSOR + 1);
  own[0] = <f32>(atCursor && context.missed > 0);
  own[1] = <f32>(context.missed > 0 && text.symbols[replaced] === symbol);
  own[2] = fastLog(1 + alignments[candidate]) / 2;
  own[3] = max<f32>(fastLog(probability), -12) / 4 + 1;
  own[4] = <f32>(latest > 0 && latest < sequence.outputStart);
  own[5] = <f32>(latest >= sequence.outputStart);
  own[6] = latest ? logOnePlus(context.end - latest) / 4 : 0;
  own[7] = logOnePlus(text.countUpTo(latest)) / 2;
  // Vocabularies list common tokens first.
  own[8] = fastLog(<f32>symbol) / 3 - 2;
  own[9] = <f32>(back === 1);
  own[10] = <f32>(back === 2);
  own[11] = <f32>(back > 2);
}

/** How far back a symbol lies among the last few, drafted ones included, or 0. */
function distanceBack(text: Span<i32>, end: i32, symbol: i32): i32 {
  for (let back = 1; back <= 6; back++) if (text[end - back] === symbol) return back;
  return 0;
}
