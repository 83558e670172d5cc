// Writes keys and values into pages, and copies them between pages.
#include <string.h>

#include "kv-pages.h"

// Normalises a head if it has weights for that, and then turns each pair (i, i + size / 2).
static void prepare_head(const Attention *attention, ptrdiff_t row, const float *norm,
                         float *restrict head) {
  const ptrdiff_t size = attention->cache.head_size;
  if (norm) {
    const float scale = inverse_rms(head, size, attention->epsilon);
    for (ptrdiff_t i = 0; i < size; i++) head[i] = head[i] * scale * norm[i];
  }
  if (!attention->rotations) return;
  const ptrdiff_t half = size / 2;
  const float *cosines = attention->rotations + row * size;
  const float *sines = cosines + half;
  for (ptrdiff_t i = 0; i < half; i++) {
    const float x = head[i];
    const float y = head[half + i];
    head[i] = x * cosines[i] - y * sines[i];
    head[half + i] = y * cosines[i] + x * sines[i];
  }
}

// Half precision saturates at its largest finite number. NaN stays NaN.
INLINE void store_element(Format format, void *page, ptrdiff_t index, float value) {
  const float largest = 65504.0F;
  if (format == FORMAT_F32) {
    ((float *)page)[index] = value;
    return;
  }
  value = value > largest ? largest : value;
  ((uint16_t *)page)[index] = to_half(value < -largest ? -largest : value);
}

// New rows are rounded to the cache's format before anything attends to them, so a key is the same
// whether it comes from this step or from the cache.
void stage_row(const Arguments *arguments, ptrdiff_t task, const Worker *worker) {
  (void)worker;
  const Attention *attention = &arguments->attention;
  const KvPages staging = attention->staging;
  const ptrdiff_t size = staging.head_size;
  const ptrdiff_t slot = attention->slots[task];
  float *queries = row_at(&attention->qkv, task);
  for (ptrdiff_t head = 0; head < attention->heads; head++)
    prepare_head(attention, task, attention->query_norm, queries + head * size);

  for (ptrdiff_t head = 0; head < staging.kv_heads; head++) {
    float *key = queries + (attention->heads + head) * size;
    const float *value = key + staging.kv_heads * size;
    prepare_head(attention, task, attention->key_norm, key);
    uint8_t *keys = page_at(&staging, attention->layer, head, KEYS, slot / PANEL);
    uint8_t *values = page_at(&staging, attention->layer, head, VALUES, slot / PANEL);
    for (ptrdiff_t i = 0; i < size; i++) {
      store_element(staging.format, keys, key_index(slot % PANEL, i), key[i]);
      store_element(staging.format, values, value_index(slot % PANEL, i), value[i]);
    }
  }
}

INLINE void copy_token(ptrdiff_t element_bytes, ptrdiff_t layer, ptrdiff_t head,
                       const KvPages *source, ptrdiff_t from, const KvPages *target, ptrdiff_t to) {
  const ptrdiff_t size = padded_head_size(source);
  const uint8_t *keys = page_at(source, layer, head, KEYS, from / PANEL);
  const uint8_t *values = page_at(source, layer, head, VALUES, from / PANEL);
  uint8_t *new_keys = page_at(target, layer, head, KEYS, to / PANEL);
  uint8_t *new_values = page_at(target, layer, head, VALUES, to / PANEL);
  for (ptrdiff_t i = 0; i < size; i++)
    memcpy(new_keys + key_index(to % PANEL, i) * element_bytes,
           keys + key_index(from % PANEL, i) * element_bytes, (size_t)element_bytes);
  for (ptrdiff_t i = 0; i < size; i += PANEL)
    memcpy(new_values + value_index(to % PANEL, i) * element_bytes,
           values + value_index(from % PANEL, i) * element_bytes, (size_t)(PANEL * element_bytes));
}

void outrider_copy_tokens(const KvPages *source, const int32_t *source_slots, const KvPages *target,
                          const int32_t *target_slots, int32_t count) {
  for (ptrdiff_t layer = 0; layer < source->layers; layer++) {
    for (ptrdiff_t head = 0; head < source->kv_heads; head++) {
      for (ptrdiff_t i = 0; i < count; i++) {
        if (source->format == FORMAT_F32)
          copy_token(4, layer, head, source, source_slots[i], target, target_slots[i]);
        else
          copy_token(2, layer, head, source, source_slots[i], target, target_slots[i]);
      }
    }
  }
}
