/** Matrices that are read some rows at a time, so that no model need fit in memory. */

import { joined } from "../../core/util/rows.ts";
import { sum } from "../../core/util/statistics.ts";

export type Dtype = "F32" | "F16" | "BF16";

/** A row-major matrix that is read on demand. A vector is a matrix of one row. */
export interface Matrix {
  rows: number;
  columns: number;
  /** The narrowest type that is known to hold every value exactly. */
  dtype: Dtype;
  read(firstRow: number, rowCount: number): Float32Array;
}

const ROWS_PER_PIECE = 1024;

export function toMatrix(values: Float32Array, columns: number): Matrix {
  return {
    rows: values.length / columns,
    columns,
    dtype: "F32",
    read: (first, count) => values.subarray(first * columns, (first + count) * columns),
  };
}

export function pickRows(matrix: Matrix, rows: readonly number[]): Float32Array {
  return joined(rows.map((row) => matrix.read(row, 1)));
}

/** Yields the rows of each matrix in turn, in chunks of bounded size. */
export function* readPieces(parts: Matrix[]): Generator<Float32Array> {
  for (const part of parts) {
    for (let row = 0; row < part.rows; row += ROWS_PER_PIECE) {
      yield part.read(row, Math.min(ROWS_PER_PIECE, part.rows - row));
    }
  }
}

/** Returns a transposed view. Each read of it scans the whole source, and caches nothing. */
export function transposed(matrix: Matrix): Matrix {
  const { rows: columns, columns: rows, dtype } = matrix;
  return {
    rows,
    columns,
    dtype,
    read(first, count) {
      const source = matrix.read(0, columns);
      const piece = new Float32Array(count * columns);
      for (let column = 0; column < columns; column++) {
        for (let row = 0; row < count; row++) {
          piece[row * columns + column] = source[column * rows + first + row]!;
        }
      }
      return piece;
    },
  };
}

/** Returns a view of `parts` stacked vertically. They must have the same number of columns. */
export function stacked(parts: Matrix[]): Matrix {
  const { columns, dtype } = parts[0]!;
  return {
    rows: sum(parts.map((part) => part.rows)),
    columns,
    dtype: parts.every((part) => part.dtype === dtype) ? dtype : "F32",
    read(first, count) {
      let start = 0;
      const pieces = parts.map((part) => {
        const from = Math.max(0, first - start);
        const to = Math.min(part.rows, first + count - start);
        start += part.rows;
        return to > from ? part.read(from, to - from) : new Float32Array();
      });
      return joined(pieces);
    },
  };
}

/** Returns a view that is padded with zeros, below and to the right, to this size. */
export function padded(matrix: Matrix, rows: number, columns = matrix.columns): Matrix {
  if (rows === matrix.rows && columns === matrix.columns) return matrix;
  return {
    rows,
    columns,
    dtype: matrix.dtype,
    read(first, count) {
      const piece = new Float32Array(count * columns);
      const present = Math.min(count, matrix.rows - first);
      const source = present > 0 ? matrix.read(first, present) : piece;
      for (let row = 0; row < present; row++)
        piece.set(source.subarray(row * matrix.columns, (row + 1) * matrix.columns), row * columns);
      return piece;
    },
  };
}
