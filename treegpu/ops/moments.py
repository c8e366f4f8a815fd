"""Means and covariances that add up over the parts of an image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.ops.devices import full_precision


@dataclass(frozen=True, eq=False)
class Moments:
    """Of ``K`` bands over the pixels that have them all, in float64, with any leading axes."""

    count: Tensor  # (...,)
    mean: Tensor  # (..., K)
    scatter: Tensor  # (..., K, K)

    @classmethod
    def of(cls, image: Tensor) -> "Moments":
        """From ``(..., K, H, W)``, with NaN for nodata."""
        values = image.flatten(-2)
        missing = ~values.sum(-2, keepdim=True).isfinite()
        count = (~missing).sum((-2, -1)).double()
        centred = values.masked_fill(missing, 0)
        mean = centred.sum(-1) / count.clamp(min=1)[..., None].to(values.dtype)
        centred.sub_(mean[..., None]).masked_fill_(missing, 0)
        with full_precision():
            # By rows, as one long float32 product would lose digits.
            lines = centred.unflatten(-1, image.shape[-2:]).transpose(-3, -2)
            return cls(count, mean.double(), (lines @ lines.mT).double().sum(-3))

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = (other.count / count.clamp(min=1))[..., None]
        between = gap[..., None] * gap[..., None, :] * (self.count[..., None] * share)[..., None]
        return Moments(count, self.mean + share * gap, self.scatter + other.scatter + between)

    @property
    def cov(self) -> Tensor:
        """The population covariance; 0 without pixels."""
        return self.scatter / self.count.clamp(min=1)[..., None, None]

    def to(self, device: torch.device) -> "Moments":
        return Moments(self.count.to(device), self.mean.to(device), self.scatter.to(device))
