/** Approximates ln x for a positive x, to about 1e-4. Drafting needs speed more than precision. */
export function fastLog(x: f32): f32 {
  const bits = reinterpret<i32>(x);
  const mantissa = reinterpret<f32>((bits & 0x7fffff) | 0x3f800000);
  const z = (mantissa - 1) / (mantissa + 1);
  const square = z * z;
  return <f32>((bits >> 23) - 127) * Mathf.LN2 + z * (2 + square * (0.6667 + square * 0.43));
}

export function logOnePlus(count: i32): f32 {
  return fastLog(<f32>(count + 1));
}

export function hashInt(value: i32): i32 {
  return <i32>((<u32>value * 0x9e3779b1) >> 8);
}
