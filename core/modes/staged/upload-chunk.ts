/** Decides how many rows of a prompt a device uploads at a time (HAT's chunk equation). */

export interface UploadTerms {
  /** A backend's step takes `fixedMs`, and `rowMs` more for each row. */
  fixedMs: number;
  rowMs: number;
  uploadMsPerRow: number;
}

/** With smaller chunks, each step's fixed cost would delay the first token. */
export const MIN_UPLOAD_ROWS = 16;

/** A chunk should take as long to upload as the one before it takes to wait for a step and run. */
export function uploadChunk({ fixedMs, rowMs, uploadMsPerRow }: UploadTerms, most: number): number {
  const rows = uploadMsPerRow > rowMs ? (2 * fixedMs) / (uploadMsPerRow - rowMs) : most;
  return Math.min(most, Math.max(MIN_UPLOAD_ROWS, Math.round(rows)));
}
