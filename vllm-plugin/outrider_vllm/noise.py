"""Counter-based Gumbel noise. It must stay equal to wasm/assembly/noise.ts, which defines it."""

import struct

import torch
from torch import Tensor

GOLDEN = 0x9E3779B97F4A7C15
LOW_32 = 2**32 - 1
LOW_64 = 2**64 - 1


def derive_key(seed: float, choice: int, position: int) -> int:
    # Adding zero turns -0 into 0, so that both are the same seed.
    seed_bits = int.from_bytes(struct.pack("<d", seed + 0.0), "little")
    return _mix64(_mix64(_mix64(seed_bits) + choice) + GOLDEN * position)


def compute_noise(keys: list[int], vocab_size: int, device: torch.device) -> Tensor:
    """Returns each token's noise under each key, as float64."""
    halves = torch.tensor([[key & LOW_32, key >> 32] for key in keys], device=device)
    tokens = torch.arange(vocab_size, device=device)
    bits = _mix32((_mix32(tokens ^ halves[:, :1]) + halves[:, 1:]) & LOW_32)
    return -torch.log(-torch.log1p(-(bits.double() + 0.5) / 2**32))


def _mix64(x: int) -> int:
    x = (x + GOLDEN) & LOW_64
    x = ((x ^ (x >> 30)) * 0xBF58476D1CE4E5B9) & LOW_64
    x = ((x ^ (x >> 27)) * 0x94D049BB133111EB) & LOW_64
    return x ^ (x >> 31)


def _mix32(x: Tensor) -> Tensor:
    """Works in int64, since torch cannot shift uint32. An overflow leaves the low bits right."""
    x = ((x ^ (x >> 16)) * 0x7FEB352D) & LOW_32
    x = ((x ^ (x >> 15)) * 0x846CA68B) & LOW_32
    return x ^ (x >> 16)
