/**
 * Counter-based Gumbel noise: a pure function of seed, choice, position and token. It decides what
 * text a seed gives, so changing anything here changes users' answers.
 */

const GOLDEN: u64 = 0x9e3779b97f4a7c15;
const MULTIPLIER_A: u32 = 0x7feb352d;
const MULTIPLIER_B: u32 = 0x846ca68b;

/** SplitMix64's output function. */
function mix64(input: u64): u64 {
  let x = input + GOLDEN;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

export function sequenceKey(seed: f64, choice: i32): u64 {
  // Adding zero turns -0 into 0, so that both are the same seed.
  return mix64(mix64(reinterpret<u64>(seed + 0.0)) + <u64>choice);
}

export function positionKey(sequence: u64, position: i32): u64 {
  return mix64(sequence + GOLDEN * <u64>position);
}

function mix32(input: u32): u32 {
  let x = (input ^ (input >> 16)) * MULTIPLIER_A;
  x = (x ^ (x >> 15)) * MULTIPLIER_B;
  return x ^ (x >> 16);
}

function mix32x4(input: v128): v128 {
  let x = i32x4.mul(v128.xor(input, i32x4.shr_u(input, 16)), i32x4.splat(MULTIPLIER_A));
  x = i32x4.mul(v128.xor(x, i32x4.shr_u(x, 15)), i32x4.splat(MULTIPLIER_B));
  return v128.xor(x, i32x4.shr_u(x, 16));
}

export function noiseBits(key: u64, token: i32): u32 {
  return mix32(mix32(<u32>token ^ <u32>key) + <u32>(key >> 32));
}

export function noiseBits4(key: u64, tokens: v128): v128 {
  const once = mix32x4(v128.xor(tokens, i32x4.splat(<u32>key)));
  return mix32x4(i32x4.add(once, i32x4.splat(<u32>(key >> 32))));
}

/**
 * Turns random bits into Gumbel noise. Small values of `bits` give large noise, so the upper tail,
 * which decides when a rare token is sampled, keeps full precision.
 */
export function gumbel(bits: u32): f64 {
  return -Math.log(-Math.log1p(-(<f64>bits + 0.5) / 4294967296.0));
}
