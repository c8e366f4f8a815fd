"""What a whole scene says about its sensor, so that rules need not know its digital numbers."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.ops.components import region_sums
from treegpu.ops.indices import EXG_RANGE, excess_green, ndvi

_BINS = 600
# Bare ground and lush foliage are these quantiles of the index. The limits, in NDVI, serve a scene
# that lacks one of the two.
_BARE, _BARE_LIMITS = 0.1, (-0.12, 0.12)
_LUSH, _LUSH_LIMITS = 0.98, (0.4, 0.9)
_CONTRAST_LIMITS = (0.22, 0.6)


def vegetation_index(layers: Mapping[str, Tensor]) -> Tensor | None:
    """NDVI, or without NIR excess green on NDVI's scale; None without the bands for either."""
    if {"red", "nir"} <= set(layers):
        return ndvi(layers["red"], layers["nir"])
    if {"red", "green", "blue"} <= set(layers):
        return excess_green(layers["red"], layers["green"], layers["blue"]) / EXG_RANGE
    return None


def toned(layers: Mapping[str, Tensor]) -> Tensor:
    """The layer in which lawns are lighter than crowns."""
    return layers.get("green", layers["pan"])


@dataclass(frozen=True, eq=False)
class Survey:
    """Sums over a scene's valid pixels, which add up over its tiles.

    Attributes:
        pixels: How many there are.
        sums: Of each layer, and then of pan and of its square.
        histogram: ``(2, bins)`` by vegetation index from -1 to 2: pixels, and their sum of tone.
    """

    pixels: Tensor
    sums: Tensor
    histogram: Tensor

    @classmethod
    def of(cls, layers: Mapping[str, Tensor]) -> "Survey":
        """From ``(H, W)`` layers that have NaN in the same places."""
        valid, terms = (
            layers["pan"].isfinite(),
            [*layers.values(), layers["pan"], layers["pan"] ** 2],
        )
        sums = torch.stack([own.nansum(1).double().sum() for own in terms])
        index, tone = vegetation_index(layers), toned(layers)[valid]
        places = torch.zeros_like(tone) if index is None else (index[valid] + 1) * (_BINS / 3)
        values = torch.stack([torch.ones_like(tone), tone])
        histogram = region_sums(places.long().clamp(0, _BINS - 1), values, _BINS)
        return cls(valid.sum().cpu(), sums.cpu(), histogram.double().cpu())

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(*(own + vars(other)[name] for name, own in vars(self).items()))

    @property
    def means(self) -> list[float]:
        """Each layer's mean, or 1 where that is not positive."""
        return [own if own > 0 else 1.0 for own in (self.sums[:-2] / self.pixels).tolist()]

    @property
    def contrast(self) -> float:
        """Pan's standard deviation over its mean, which haze and a gamma curve lower."""
        mean, square = self.sums[-2:] / self.pixels
        return float((square / mean**2 - 1).sqrt().nan_to_num(0).clamp(*_CONTRAST_LIMITS))

    @property
    def bare_and_lush(self) -> tuple[float, float]:
        """The index at which greenness is 0, and at which it is 1."""
        below = self.histogram[0].cumsum(0) / self.pixels.clamp(min=1)
        bare, lush = (
            min(max((float((below < share).sum()) + 0.5) * 3 / _BINS - 1, low), high)
            for share, (low, high) in ((_BARE, _BARE_LIMITS), (_LUSH, _LUSH_LIMITS))
        )
        return bare, lush

    @property
    def foliage(self) -> float:
        """The mean tone of the pixels nearer lush than bare, or of all if there are none."""
        green = self.histogram[:, int((sum(self.bare_and_lush) / 2 + 1) * _BINS / 3) :]
        pixels, total = (green if green[0].any() else self.histogram).sum(1).tolist()
        return total / pixels if total > 0 else 1.0
