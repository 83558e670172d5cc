/** Reads the text that /metrics returns. */

export interface Sample {
  /** Without the prefix `outrider_`. */
  name: string;
  labels: Record<string, string>;
  value: number;
}

const SERIES = /^outrider_(\w+)\{(.*)\} (\S+)$/gm;
const LABEL = /(\w+)="((?:[^"\\]|\\.)*)"/g;

export function parseSamples(text: string): Sample[] {
  return [...text.matchAll(SERIES)].map(([, name, labels, value]) => ({
    name: name!,
    labels: Object.fromEntries(
      [...labels!.matchAll(LABEL)].map(([, key, escaped]) => [
        key,
        escaped!.replace(/\\(.)/g, (_, letter) => (letter === "n" ? "\n" : letter)),
      ]),
    ),
    value: Number(value),
  }));
}

/** Adds up the samples of one name that have all the given labels. */
export function total(samples: Sample[], name: string, labels: Sample["labels"] = {}): number {
  return samples
    .filter((sample) => sample.name === name)
    .filter((sample) => Object.entries(labels).every(([key, text]) => sample.labels[key] === text))
    .reduce((sum, { value }) => sum + value, 0);
}
