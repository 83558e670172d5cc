// The layout of one page: the keys and values of PANEL tokens, for one KV head of one layer.
//
// Both are panels, so that attention is two matrix products. The keys are one panel, indexed by
// [dimension][token]. The values are one panel for each PANEL dimensions, indexed by
// [token][dimension]. The head size is padded to a multiple of PANEL.
//
// The keys of all of a head's pages come first, and then their values. Attention reads all keys
// before any value, so each of those reads is then one stream for the CPU's prefetcher.
#pragma once

#include "operations.h"
#include "panel.h"

typedef enum { KEYS, VALUES } Side;

INLINE ptrdiff_t padded_head_size(const KvPages *kv) { return round_up(kv->head_size, PANEL); }

// A page's keys take this many bytes, and so do its values.
INLINE ptrdiff_t bytes_per_side(const KvPages *kv) {
  return padded_head_size(kv) * bytes_per_input(kv->format);
}

INLINE uint8_t *page_at(const KvPages *kv, ptrdiff_t layer, ptrdiff_t kv_head, Side side,
                        ptrdiff_t page) {
  const ptrdiff_t list = 2 * (layer * kv->kv_heads + kv_head) + (side == VALUES);
  return kv->data + (list * kv->pages + page) * bytes_per_side(kv);
}

// Where a token's number lies among its page's keys or values, counted in elements.
INLINE ptrdiff_t key_index(ptrdiff_t token, ptrdiff_t dimension) {
  return dimension * PANEL + token;
}

INLINE ptrdiff_t value_index(ptrdiff_t token, ptrdiff_t dimension) {
  return (dimension / PANEL * PANEL + token) * PANEL + dimension % PANEL;
}
