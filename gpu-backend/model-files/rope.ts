/** Rotary position embeddings: each pair of dimensions' frequency, after the model's scaling. */
import { z } from "zod";

export interface Rope {
  /** Radians per position. */
  frequencies: number[];
  /** Multiplies the sines and cosines. */
  amplitude: number;
}

export const ropeSettings = z
  .object({
    rope_type: z.string(),
    type: z.string(),
    rope_theta: z.number(),
    factor: z.number().positive(),
    original_max_position_embeddings: z.number().positive(),
    low_freq_factor: z.number(),
    high_freq_factor: z.number(),
    attention_factor: z.number().nullable(),
    beta_fast: z.number().nullable(),
    beta_slow: z.number().nullable(),
    truncate: z.boolean(),
    mscale: z.never("is not supported"),
    partial_rotary_factor: z.literal(1, "is not supported"),
  })
  .partial();

type Settings = z.infer<typeof ropeSettings>;

export function computeRope(
  settings: Settings,
  theta: number,
  headSize: number,
  context: number,
): Rope {
  const plain = Array.from({ length: headSize / 2 }, (_, i) => theta ** ((-2 * i) / headSize));
  const factor = settings.factor ?? 1;
  const trained = settings.original_max_position_embeddings ?? context;
  /**
   * Each scaling method interpolates between a frequency and that frequency divided by the factor.
   * They differ only in the interpolation weight.
   */
  const blend = (kept: (frequency: number, index: number) => number): number[] =>
    plain.map((frequency, index) => {
      const share = Math.min(1, Math.max(0, kept(frequency, index)));
      return frequency * (share + (1 - share) / factor);
    });

  const type = settings.rope_type ?? settings.type ?? "default";
  switch (type) {
    case "default":
    case "dynamic": // It acts only beyond the context length, where nothing is served.
      return { frequencies: plain, amplitude: 1 };
    case "linear":
      return { frequencies: blend(() => 0), amplitude: 1 };
    case "llama3": {
      const { low_freq_factor: low = 1, high_freq_factor: high = 4 } = settings;
      const turns = (frequency: number): number => (trained * frequency) / (2 * Math.PI);
      return { frequencies: blend((f) => (turns(f) - low) / (high - low)), amplitude: 1 };
    }
    case "yarn": {
      const indexAt = (turns: number): number =>
        (headSize * Math.log(trained / (turns * 2 * Math.PI))) / (2 * Math.log(theta));
      const [fast, slow] = [indexAt(settings.beta_fast ?? 32), indexAt(settings.beta_slow ?? 1)];
      const whole = settings.truncate ?? true;
      const low = Math.max(0, whole ? Math.floor(fast) : fast);
      const high = Math.min(headSize - 1, whole ? Math.ceil(slow) : slow);
      return {
        frequencies: blend((_, index) => 1 - (index - low) / (high - low || 0.001)),
        amplitude: settings.attention_factor ?? 1 + 0.1 * Math.log(Math.max(1, factor)),
      };
    }
    default:
      throw new Error(
        `RoPE scaling "${type}" is not supported. Use: linear, dynamic, llama3, yarn.`,
      );
  }
}
