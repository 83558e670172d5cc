/** A token is stored as a symbol, which is its id plus one, so that zero can separate documents. */
export const SEPARATOR = 0;
export const MAX_NODES = 128;
export const MAX_SEGMENTS = 32;
/** The longest context looked up in the datastore, and in the sequence's own text. */
export const MAX_STORE_ORDER = 16;
export const MAX_TEXT_ORDER = 32;
/** How many of the target's top tokens (hints) are kept for each position. */
export const HINTS = 4;
