/** Folds an adapter into the trimmed output head, and tries the result on held-out text. */
import { joined } from "../../../core/util/rows.ts";
import type { ExitHead } from "../draft-model/fitted.ts";
import { type Adapter, meanOfRows } from "./least-squares.ts";
import type { Products } from "./products.ts";
import { type Sample, TEMPERATURE } from "./samples.ts";

export interface Trial {
  /** The head's rows for `tokens`. */
  head: Float32Array;
  tokens: readonly number[];
  heldOut: readonly Sample[];
  products: Products;
}

/** How often an exit's likeliest token is the model's. */
export interface Agreement {
  bare: number;
  adapted: number;
}

/** Least squares shrinks logits towards their mean. One of these factors undoes that. */
const SHARPNESSES = [1, 1.15, 1.3, 1.5, 1.75, 2];
const SHARPENING_ROWS = 768;

/** `index` is the exit's place among a sample's features. */
export async function exitHeadOf(
  { mean, scale, weights, meanY }: Adapter,
  index: number,
  trial: Trial,
): Promise<{ exitHead: ExitHead; agreement: Agreement }> {
  const { tokens, heldOut, products } = trial;
  const width = mean.length;
  // What all rows share adds the same to every logit, and would only use up the quantiser's range.
  const common = meanOfRows(trial.head, width);
  const head = trial.head.map((value, i) => value - common[i % width]!);
  const [weight, bias] = [await products.ofRows(head, weights), await products.ofRows(head, meanY)];

  const features = stack(heldOut, index);
  const standard = features.map((value, i) => (value - mean[i % width]!) * scale[i % width]!);
  const logits = (await products.ofRows(standard, weight)).map(
    (x, i) => x + bias[i % tokens.length]!,
  );
  const bare = agreementOf(await products.ofRows(features, head), trial);
  const sharpness = sharpnessOf(logits, trial);
  const sharpen = (values: Float32Array): Float32Array => values.map((value) => sharpness * value);
  return {
    exitHead: { mean, scale, weight: sharpen(weight), bias: sharpen(bias) },
    agreement: { bare, adapted: agreementOf(logits, trial) },
  };
}

export function stack(samples: readonly Sample[], index: number): Float32Array {
  return joined(samples.map(({ features }) => features.at(index)!));
}

function agreementOf(logits: Float32Array, { tokens, heldOut }: Trial): number {
  const agreeing = heldOut.filter(({ likeliest }, i) => {
    const row = logits.subarray(i * tokens.length, (i + 1) * tokens.length);
    return tokens[row.indexOf(peakOf(row))] === likeliest[0];
  });
  return agreeing.length / heldOut.length;
}

/** The factor under which the tokens that were drawn are likeliest. */
function sharpnessOf(logits: Float32Array, { tokens, heldOut }: Trial): number {
  const places = new Map(tokens.map((token, place) => [token, place]));
  const fits = SHARPNESSES.map(() => 0);
  for (const [i, { drawn }] of heldOut.slice(-SHARPENING_ROWS).entries()) {
    const start = (i + Math.max(0, heldOut.length - SHARPENING_ROWS)) * tokens.length;
    const row = logits.subarray(start, start + tokens.length);
    const [place, peak] = [places.get(drawn), peakOf(row)];
    for (const [k, sharpness] of place === undefined ? [] : SHARPNESSES.entries()) {
      const factor = sharpness / TEMPERATURE;
      let total = 0;
      for (const logit of row) total += Math.exp(factor * (logit - peak));
      fits[k]! += factor * (row[place!]! - peak) - Math.log(total);
    }
  }
  return SHARPNESSES[fits.indexOf(Math.max(...fits))]!;
}

function peakOf(row: Float32Array): number {
  return row.reduce((peak, value) => Math.max(peak, value));
}
