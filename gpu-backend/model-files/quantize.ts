/** Block quantisation, in the layout of ONNX Runtime's `MatMulNBits`. The native engine repacks it. */

export const QUANTS = ["f32", "q8", "q4"] as const;
export type Quant = (typeof QUANTS)[number];

/** With larger blocks, ONNX Runtime's result for a row would depend on the batch size. */
export const BLOCK_SIZE = 32;

export interface Quantized {
  /** Unsigned codes around a zero point of 2^(bits − 1). At 4 bits, the low half-byte is first. */
  codes: Uint8Array;
  scales: Float32Array;
}

export const blocksPerRow = (columns: number): number => Math.ceil(columns / BLOCK_SIZE);

export function quantize(values: Float32Array, columns: number, bits: 4 | 8): Quantized {
  const perRow = blocksPerRow(columns);
  const scales = new Float32Array((values.length / columns) * perRow);
  const zero = 1 << (bits - 1);
  const codes = new Uint8Array(scales.length * BLOCK_SIZE).fill(zero);

  for (let block = 0; block < scales.length; block++) {
    const column = (block % perRow) * BLOCK_SIZE;
    const start = Math.floor(block / perRow) * columns + column;
    const count = Math.min(BLOCK_SIZE, columns - column);
    let peak = 0;
    for (let i = start; i < start + count; i++) {
      if (Math.abs(values[i]!) > Math.abs(peak)) peak = values[i]!;
    }
    if (peak === 0) continue;

    // The value of largest magnitude maps to the most negative code, since that side has one more
    // code. The scale is then fitted to the codes by least squares.
    const perUnit = -zero / peak;
    let [product, square] = [0, 0];
    for (let i = 0; i < count; i++) {
      const value = values[start + i]!;
      const code = Math.min(zero - 1, Math.floor(value * perUnit + 0.5));
      codes[block * BLOCK_SIZE + i] = code + zero;
      product += code * value;
      square += code * code;
    }
    scales[block] = product / square;
  }
  return { codes: bits === 8 ? codes : packPairs(codes), scales };
}

function packPairs(codes: Uint8Array): Uint8Array {
  const packed = new Uint8Array(codes.length / 2);
  for (let i = 0; i < packed.length; i++) packed[i] = codes[2 * i]! | (codes[2 * i + 1]! << 4);
  return packed;
}
