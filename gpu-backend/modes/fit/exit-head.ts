/** Folds an adapter into the trimmed output head, and evaluates the result on held-out text. */
import { joined } from "../../../core/util/rows.ts";
import type { ExitHead } from "../draft-model/fitted.ts";
import { type Adapter, meanOfRows } from "./least-squares.ts";
import type { Products } from "./products.ts";
import { type Sample, TEMPERATURE } from "./samples.ts";

export interface Evaluation {
  /** The head's rows for `tokens`. */
  head: Float32Array;
  tokens: readonly number[];
  heldOut: readonly Sample[];
  products: Products;
}

/** How often an exit's top token is the full model's, without the adapter and with it. */
export interface Agreement {
  bare: number;
  adapted: number;
}

/** Least squares shrinks logits towards their mean. These scale factors are tried to undo that. */
const SHARPNESSES = [1, 1.15, 1.3, 1.5, 1.75, 2];
const SHARPENING_ROWS = 768;

/** Builds one exit's head, and measures its agreement. `index` selects the exit's features. */
export async function buildExitHead(
  { mean, scale, weights, meanY }: Adapter,
  index: number,
  evaluation: Evaluation,
): Promise<{ exitHead: ExitHead; agreement: Agreement }> {
  const { tokens, heldOut, products } = evaluation;
  const width = mean.length;
  // The head's mean row adds the same amount to every logit. Subtracting it leaves the softmax
  // unchanged, and saves quantisation range.
  const common = meanOfRows(evaluation.head, width);
  const head = evaluation.head.map((value, i) => value - common[i % width]!);
  const [weight, bias] = [await products.ofRows(head, weights), await products.ofRows(head, meanY)];

  const features = stack(heldOut, index);
  const standard = features.map((value, i) => (value - mean[i % width]!) * scale[i % width]!);
  const logits = (await products.ofRows(standard, weight)).map(
    (x, i) => x + bias[i % tokens.length]!,
  );
  const bare = measureAgreement(await products.ofRows(features, head), evaluation);
  const sharpness = chooseSharpness(logits, evaluation);
  const sharpen = (values: Float32Array): Float32Array => values.map((value) => sharpness * value);
  return {
    exitHead: { mean, scale, weight: sharpen(weight), bias: sharpen(bias) },
    agreement: { bare, adapted: measureAgreement(logits, evaluation) },
  };
}

/** Concatenates the samples' features for one exit. */
export function stack(samples: readonly Sample[], index: number): Float32Array {
  return joined(samples.map(({ features }) => features.at(index)!));
}

function measureAgreement(logits: Float32Array, { tokens, heldOut }: Evaluation): number {
  const agreeing = heldOut.filter(({ likeliest }, i) => {
    const row = logits.subarray(i * tokens.length, (i + 1) * tokens.length);
    return tokens[row.indexOf(maxValue(row))] === likeliest[0];
  });
  return agreeing.length / heldOut.length;
}

/** Returns the scale factor that maximises the likelihood of the sampled tokens. */
function chooseSharpness(logits: Float32Array, { tokens, heldOut }: Evaluation): number {
  const places = new Map(tokens.map((token, place) => [token, place]));
  const fits = SHARPNESSES.map(() => 0);
  for (const [i, { drawn }] of heldOut.slice(-SHARPENING_ROWS).entries()) {
    const start = (i + Math.max(0, heldOut.length - SHARPENING_ROWS)) * tokens.length;
    const row = logits.subarray(start, start + tokens.length);
    const [place, peak] = [places.get(drawn), maxValue(row)];
    for (const [k, sharpness] of place === undefined ? [] : SHARPNESSES.entries()) {
      const factor = sharpness / TEMPERATURE;
      let total = 0;
      for (const logit of row) total += Math.exp(factor * (logit - peak));
      fits[k]! += factor * (row[place!]! - peak) - Math.log(total);
    }
  }
  return SHARPNESSES[fits.indexOf(Math.max(...fits))]!;
}

function maxValue(row: Float32Array): number {
  return row.reduce((peak, value) => Math.max(peak, value));
}
