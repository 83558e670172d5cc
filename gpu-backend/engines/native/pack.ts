/**
 * Packs a weight matrix in the order in which the kernels read it: one panel of 16 outputs after
 * another, and within a panel, input by input.
 *
 * | Format | One panel holds |
 * | --- | --- |
 * | F32, F16 | For each input, its 16 weights |
 * | BF16 | The same, in the order 0, 8, 1, 9, …, so that one shift or mask widens eight of them |
 * | Q8 | For each block of 32 inputs: bytes by [pair of inputs][output][input], then 16 F16 scales |
 * | Q4 | The same, with outputs 0 to 7 in the low four bits of a byte, and 8 to 15 in the high four |
 */
import { type Matrix, readPieces } from "../../model-files/matrix.ts";
import { quantize } from "../../model-files/quantize.ts";
import { BLOCK, type Format, PANEL } from "./bindings.ts";

const HALF = PANEL / 2;
const SCALE_BYTES = 2 * PANEL;

/** The bytes of one panel for BLOCK inputs. */
const BLOCK_BYTES: Record<Format, number> = {
  F32: 4 * PANEL * BLOCK,
  F16: 2 * PANEL * BLOCK,
  BF16: 2 * PANEL * BLOCK,
  Q8: PANEL * BLOCK + SCALE_BYTES,
  Q4: HALF * BLOCK + SCALE_BYTES,
};

export function packedBytes({ rows, columns }: Matrix, format: Format): number {
  return (rows / PANEL) * (columns / BLOCK) * BLOCK_BYTES[format];
}

/** The matrix is [outputs, inputs], and both are multiples of BLOCK. */
export function* pack(matrix: Matrix, format: Format): Generator<ArrayBufferView> {
  const { columns } = matrix;
  for (const piece of readPieces([matrix])) {
    if (format === "F32") yield inPanels(piece, columns);
    else if (format === "F16") yield new Float16Array(inPanels(piece, columns));
    else if (format === "BF16") yield toBfloat16Pairs(inPanels(piece, columns));
    else yield quantizedPanels(piece, columns, format);
  }
}

function inPanels(values: Float32Array, columns: number): Float32Array {
  const panels = new Float32Array(values.length);
  for (let row = 0; row * columns < values.length; row++) {
    const start = (row - (row % PANEL)) * columns + (row % PANEL);
    for (let i = 0; i < columns; i++) panels[start + i * PANEL] = values[row * columns + i]!;
  }
  return panels;
}

function toBfloat16Pairs(panels: Float32Array): Uint32Array {
  const bits = new Uint32Array(panels.buffer);
  const pairs = new Uint32Array(bits.length / 2);
  for (let i = 0; i < pairs.length; i++) {
    const low = 2 * i - (i % HALF);
    pairs[i] = (bits[low]! >>> 16) | (bits[low + HALF]! & 0xffff0000);
  }
  return pairs;
}

function quantizedPanels(values: Float32Array, columns: number, format: "Q8" | "Q4"): Uint8Array {
  const { codes, scales } = quantize(values, columns, format === "Q8" ? 8 : 4);
  const [blocksPerRow, blockBytes] = [columns / BLOCK, BLOCK_BYTES[format]];
  const bytes = new Uint8Array((scales.length / PANEL) * blockBytes);
  const halves = new Float16Array(bytes.buffer);

  for (let block = 0; block < scales.length; block++) {
    const row = Math.floor(block / blocksPerRow);
    const output = row % PANEL;
    const start = (Math.floor(row / PANEL) * blocksPerRow + (block % blocksPerRow)) * blockBytes;
    halves[(start + blockBytes - SCALE_BYTES) / 2 + output] = scales[block]!;
    // Flipping the top bit turns a code around its zero point into a signed one.
    for (let i = 0; i < BLOCK; i += 2) {
      if (format === "Q8") {
        const at = start + i * PANEL + 2 * output;
        bytes[at] = codes[block * BLOCK + i]! ^ 0x80;
        bytes[at + 1] = codes[block * BLOCK + i + 1]! ^ 0x80;
      } else {
        const at = start + i * HALF + 2 * (output % HALF);
        const shift = output < HALF ? 0 : 4;
        const pair = codes[(block * BLOCK + i) / 2]! ^ 0x88;
        bytes[at]! |= (pair & 15) << shift;
        bytes[at + 1]! |= (pair >> 4) << shift;
      }
    }
  }
  return bytes;
}
