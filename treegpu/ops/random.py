"""Counter-based random numbers.

A draw is a hash of what it is for (seed, place, sweep), so it is the same on every device, in
every batch and in any order of evaluation, and no generator's state is touched.
"""

import torch
from torch import Tensor

# The constants of SplitMix64, as signed 64-bit integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


def derive(key: Tensor, counter: Tensor | int) -> Tensor:
    """An independent int64 key for each value of ``counter``."""
    if isinstance(counter, int):
        bits = key + (((counter + 1) * _INCREMENT + 2**63) % 2**64 - 2**63)
    else:
        bits = key + (counter + 1) * _INCREMENT
    for shift, multiplier in _ROUNDS:
        bits = (bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1))) * multiplier
    return bits


def uniform(key: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """One number strictly between 0 and 1 for each key."""
    return ((key >> 41).to(dtype) + (2**22 + 0.5)) * 2.0**-23
