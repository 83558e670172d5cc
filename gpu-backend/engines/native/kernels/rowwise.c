// The operations that work on one row at a time: embeddings, norms, activations and quantisation.
#include <math.h>

#include "operations.h"
#include "panel.h"

// Rounds a row to 16-bit integers, if quantised weights will read it. That costs a product no more
// than 8 bits would, and loses far less.
static void quantize(const Activations *activations, ptrdiff_t row) {
  if (!activations->codes) return;
  const ptrdiff_t stride = activations->stride;
  const float *values = row_at(activations, row);
  int16_t *codes = activations->codes + row * stride;

  Floats peaks = splat(0);
  // Zero, unless the row holds NaN or an infinity. It carries that into the scale.
  Floats invalid = splat(0);
  for (ptrdiff_t i = 0; i < stride; i += LANES) {
    Floats x = load(values + i);
    peaks = maximum(peaks, maximum(x, multiply(x, splat(-1))));
    invalid = add(invalid, multiply(x, splat(0)));
  }
  const float peak = fmaxf(max_lane(peaks), 1e-30F);
  activations->scales[row] = peak / INT16_MAX + sum_lanes(invalid);
  const Floats factor = splat(INT16_MAX / peak);
  for (ptrdiff_t i = 0; i < stride; i += LANES)
    store_i16(codes + i, round_to_ints(multiply(load(values + i), factor)));
}

void quantize_attention_row(const Arguments *arguments, ptrdiff_t task, const Worker *worker) {
  (void)worker;
  quantize(&arguments->attention.output, task);
}

// The weight of one input for one of a panel's outputs.
static float weight_at(Format format, const uint8_t *panel, ptrdiff_t input, ptrdiff_t output) {
  static const int16_t only[2][2] = {{1, 0}, {0, 1}};
  const uint8_t *block = panel + input / BLOCK * bytes_per_block(format);
  const ptrdiff_t half = output / LANES;
  const ptrdiff_t i = input % BLOCK;
  float weights[LANES];
  if (is_quantized(format)) {
    WeightPairs pairs = load_weight_pairs(format, block + (i & ~1) * bytes_per_input(format), half);
    Floats codes = to_floats(add_products(zero_ints(), pairs, only[i & 1]));
    store(weights, multiply(codes, load_scales(format, block, half)));
  } else {
    store(weights, load_weights(format, block + i * bytes_per_input(format), half));
  }
  return weights[output % LANES];
}

// The table is packed as a weight matrix, so that a tied output head needs no second copy.
void embed_row(const Arguments *arguments, ptrdiff_t task, const Worker *worker) {
  (void)worker;
  const Embedding *embedding = &arguments->embedding;
  const Weights *table = &embedding->table;
  const ptrdiff_t id = embedding->ids[task];
  const uint8_t *panel = table->panels + id / PANEL * bytes_per_panel(table);
  float *output = row_at(&embedding->output, task);
  for (ptrdiff_t i = 0; i < table->inputs; i++) {
    const float value = weight_at(table->format, panel, i, id % PANEL);
    output[i] = embedding->accumulate ? output[i] + value : value;
  }
}

float inverse_rms(const float *values, ptrdiff_t count, float epsilon) {
  Floats squares = splat(0);
  ptrdiff_t i = 0;
  for (; i + LANES <= count; i += LANES)
    squares = multiply_add(load(values + i), load(values + i), squares);
  float total = sum_lanes(squares);
  for (; i < count; i++) total += values[i] * values[i];
  return 1 / sqrtf(total / (float)count + epsilon);
}

static float mean_of_row(const Activations *activations, const float *values) {
  Floats sums = splat(0);
  for (ptrdiff_t i = 0; i < activations->stride; i += LANES) sums = add(sums, load(values + i));
  return sum_lanes(sums) / (float)activations->width;
}

void normalize_row(const Arguments *arguments, ptrdiff_t task, const Worker *worker) {
  (void)worker;
  const Norm *norm = &arguments->norm;
  const ptrdiff_t width = norm->input.width;
  const float *input = row_at(&norm->input, norm->gather ? norm->gather[task] : task);
  float *output = row_at(&norm->output, task);
  if (norm->bias) {
    const float mean = mean_of_row(&norm->input, input);
    for (ptrdiff_t i = 0; i < width; i++) output[i] = input[i] - mean;
    const float scale = inverse_rms(output, width, norm->epsilon);
    for (ptrdiff_t i = 0; i < width; i++)
      output[i] = output[i] * scale * norm->weight[i] + norm->bias[i];
  } else {
    const float scale = inverse_rms(input, width, norm->epsilon);
    for (ptrdiff_t i = 0; i < width; i++) output[i] = input[i] * scale * norm->weight[i];
  }
  quantize(&norm->output, task);
}

// x × sigmoid(y).
INLINE Floats times_sigmoid(Floats x, Floats y) {
  return divide(x, add(splat(1), exponential(multiply(y, splat(-1)))));
}

// (1 + tanh u) / 2 is sigmoid(2u), where u = sqrt(2 / pi) × (x + 0.044715 x³).
INLINE Floats gelu(Floats x) {
  Floats factor = multiply_add(multiply(x, x), splat(0.0713548163F), splat(1.59576912F));
  return times_sigmoid(x, multiply(x, factor));
}

void activate_row(const Arguments *arguments, ptrdiff_t task, const Worker *worker) {
  (void)worker;
  const Activation *activation = &arguments->activation;
  const ptrdiff_t stride = activation->output.stride;
  const bool gated = activation->gated;
  const float *input = row_at(&activation->input, task);
  float *output = row_at(&activation->output, task);
  for (ptrdiff_t i = 0; i < stride; i += LANES) {
    Floats x = load(input + i);
    store(output + i, gated ? multiply(times_sigmoid(x, x), load(input + stride + i)) : gelu(x));
  }
  quantize(&activation->output, task);
}
