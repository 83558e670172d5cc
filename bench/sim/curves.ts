/** What a simulated step costs: a curve that was measured, or a GPU's roofline. */
import { z } from "zod";
import { StepCost, type StepShape } from "../../core/scheduler/policies/step-cost.ts";
import { readJson } from "../../gpu-backend/model-files/json-file.ts";

export interface Curve {
  name: string;
  gpus: number;
  kvTokens: number;
  stepMs(shape: StepShape): number;
}

interface Roofline {
  name: string;
  parameters: number;
  layers: number;
  width: number;
  kvBytesPerToken: number;
  gpus: number;
  /** Each GPU's memory, its bandwidth, and its dense bf16 peak. */
  gpu: { bytes: number; bytesPerMs: number; flopsPerMs: number };
  /** Launching kernels, and joining GPUs. */
  overheadMs: number;
}

const H100 = { bytes: 80e9, bytesPerMs: 3.35e9, flopsPerMs: 989e9 };
const A100 = { bytes: 80e9, bytesPerMs: 2.04e9, flopsPerMs: 312e9 };

const ROOFLINES: Record<string, Roofline | undefined> = {
  "8b": {
    name: "8B in bf16 on an H100",
    parameters: 8e9,
    layers: 32,
    width: 4096,
    kvBytesPerToken: 2 ** 17,
    gpus: 1,
    gpu: H100,
    overheadMs: 1,
  },
  "70b": {
    name: "70B in bf16 on four A100s",
    parameters: 70.6e9,
    layers: 80,
    width: 8192,
    kvBytesPerToken: 2.5 * 2 ** 17,
    gpus: 4,
    gpu: A100,
    overheadMs: 4,
  },
};

/** The shares of the peaks that kernels reach. */
const [BANDWIDTH_SHARE, COMPUTE_SHARE] = [0.8, 0.5];
/** Our sampler runs on the host: each row of logits is copied there, and each sequence samples. */
const [COPY_MS, SAMPLE_MS] = [0.02, 0.1];

const count = z.number().min(0);
const shape = z.object({
  sequences: count,
  rows: count,
  logitRows: count,
  context: count,
  attended: count,
});
const measured = z.object({
  version: z.literal(1),
  name: z.string(),
  /** The first is a step of one token. */
  samples: z.array(z.tuple([shape, z.number().positive()])).min(1),
});

export type MeasuredCurve = z.infer<typeof measured>;

/** `8b`, `70b`, or a file from `outrider bench cost`. */
export function readCurve(nameOrPath: string): Curve {
  const roofline = Object.hasOwn(ROOFLINES, nameOrPath) ? ROOFLINES[nameOrPath] : undefined;
  return roofline ? curveUnder(roofline) : curveThrough(readJson(nameOrPath, measured));
}

export function curveThrough({ name, samples }: MeasuredCurve): Curve {
  const fit = new StepCost(samples);
  return { name, gpus: 1, kvTokens: 2 ** 20, stepMs: (step) => fit.predictMs(step) };
}

/** The weights are bound by memory or by arithmetic, and so is attention. */
function curveUnder(roofline: Roofline): Curve {
  const { name, parameters, layers, width, kvBytesPerToken, gpus, gpu, overheadMs } = roofline;
  const boundMs = (bytes: number, flops: number): number =>
    Math.max(bytes / (BANDWIDTH_SHARE * gpu.bytesPerMs), flops / (COMPUTE_SHARE * gpu.flopsPerMs)) /
    gpus;
  return {
    name,
    gpus,
    kvTokens: Math.floor((0.9 * gpus * gpu.bytes - 2 * parameters) / kvBytesPerToken),
    stepMs: ({ sequences, rows, logitRows, context, attended }) =>
      overheadMs +
      boundMs(2 * parameters, 2 * parameters * rows) +
      boundMs(kvBytesPerToken * context, 4 * layers * width * attended) +
      COPY_MS * logitRows +
      SAMPLE_MS * sequences,
  };
}
