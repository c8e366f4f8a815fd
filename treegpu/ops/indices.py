"""Vegetation indices of bands in any one unit. They are 0 where the bands are dark throughout."""

from torch import Tensor

# Excess green spans about this much of NDVI's range between a crown and the ground.
EXG_RANGE = 0.35


def ratio(part: Tensor, whole: Tensor) -> Tensor:
    """``part / whole``, and 0 where the whole is not positive."""
    return (part / whole).masked_fill_(whole <= 0, 0)


def ndvi(red: Tensor, nir: Tensor) -> Tensor:
    """``(nir - red) / (nir + red)``."""
    return ratio(nir - red, nir + red).clamp_(-1, 1)


def excess_green(red: Tensor, green: Tensor, blue: Tensor) -> Tensor:
    """``(2 green - red - blue) / (red + green + blue)``."""
    total = red + green + blue
    return ratio(3 * green - total, total).clamp_(-1, 2)
