"""How well a map of values agrees with a reference."""

import math
from dataclasses import dataclass

import torch

from treegpu.ops.arrays import Array, as_float, on_grid
from treegpu.ops.moments import Moments


@dataclass(frozen=True, eq=False)
class Agreement:
    """From the moments of the two, over the pixels that have both. Those of areas add up."""

    moments: Moments

    @classmethod
    def of(cls, result: Array, reference: Array) -> "Agreement":
        """From two arrays of one shape, with NaN for nodata."""
        first = as_float(result).double()
        second = on_grid(as_float(reference), "the reference", first).double()
        return cls(Moments.of(torch.stack([first, second]).reshape(2, 1, -1)))

    def __add__(self, other: "Agreement") -> "Agreement":
        return Agreement(self.moments + other.moments)

    def to_dict(self) -> dict[str, float]:
        """``bias`` is the result less the reference, and ``std`` the spread of that difference."""
        (mean, true), ((own, both), (_, other)) = (
            self.moments.mean.tolist(),
            self.moments.cov.tolist(),
        )
        spread = math.sqrt(max(own + other - 2 * both, 0))
        return {
            "pixels": int(self.moments.count),
            "bias": mean - true,
            "std": spread,
            "rmse": math.hypot(mean - true, spread),
            "correlation": both / math.sqrt(own * other) if own * other > 0 else math.nan,
            "mean": mean,
            "reference_mean": true,
        }
