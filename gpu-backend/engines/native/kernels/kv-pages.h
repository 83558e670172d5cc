// The layout of one page: the keys and values of PANEL tokens, for one KV head of one layer.
//
// Both are panels, so that attention is two matrix products. The keys are one panel, indexed by
// [dimension][token]. The values follow, as one panel for each PANEL dimensions, indexed by
// [token][dimension]. The head size is padded to a multiple of PANEL.
#pragma once

#include "operations.h"
#include "panel.h"

INLINE ptrdiff_t padded_head_size(const KvPages *kv) { return round_up(kv->head_size, PANEL); }

// The keys take this many bytes of a page, and so do the values.
INLINE ptrdiff_t bytes_of_keys(const KvPages *kv) {
  return padded_head_size(kv) * bytes_per_input(kv->format);
}

INLINE uint8_t *page_at(const KvPages *kv, ptrdiff_t layer, ptrdiff_t kv_head, ptrdiff_t page) {
  return kv->data + ((layer * kv->kv_heads + kv_head) * kv->pages + page) * 2 * bytes_of_keys(kv);
}

// Where a token's number lies in its page, counted in elements.
INLINE ptrdiff_t key_index(ptrdiff_t token, ptrdiff_t dimension) {
  return dimension * PANEL + token;
}

INLINE ptrdiff_t value_index(const KvPages *kv, ptrdiff_t token, ptrdiff_t dimension) {
  return (padded_head_size(kv) + dimension / PANEL * PANEL + token) * PANEL + dimension % PANEL;
}
