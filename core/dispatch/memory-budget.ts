/**
 * How an isolate's 128 MB is divided. The worker and any of its objects may share one isolate, so
 * everything large is counted here. docs/operations.md has the table.
 */
const MB = 2 ** 20;

/** For everything below. The other 24 MB is for the JavaScript heap. */
const BUDGET_BYTES = 104 * MB;
/** A draft model and the n-gram drafter share this. */
const DRAFTING_BYTES = 76 * MB;
const DRAFTER_BYTES = { least: 16 * MB, most: 44 * MB };
const MAX_SEGMENT_BYTES = 32 * MB;
/** The rest of the drafter's memory is for sequences, and for segments that replace others. */
const SEGMENT_SHARE = 0.75;

/** The limits of the memories in which segments are sorted. Text needs about half of each. */
export const SORT_BYTES = { small: 8 * MB, large: 24 * MB };
/** The most that unstreamed replies may hold, one or all. */
export const REPLY_BYTES = 24 * MB;

/** The limit of the n-gram drafter's memory beside a draft model, and the part of it for segments. */
export function drafterBudget(modelBytes: number): { heapBytes: number; segmentBytes: number } {
  const { least, most } = DRAFTER_BYTES;
  const heapBytes = Math.min(most, Math.max(least, DRAFTING_BYTES - modelBytes));
  return { heapBytes, segmentBytes: Math.min(MAX_SEGMENT_BYTES, SEGMENT_SHARE * heapBytes) };
}

/** Returns the memory for unstreamed replies: what drafting and sorting have left. */
export function replyBudget(takenBytes: number): number {
  return Math.min(REPLY_BYTES, BUDGET_BYTES - takenBytes);
}
