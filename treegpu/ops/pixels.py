"""The size of a pixel on the ground."""

import math
from collections.abc import Sequence

from treegpu.errors import InputError

PixelSize = float | tuple[float, float]


def pixel_sides(pixel_size_m: PixelSize) -> tuple[float, float]:
    """A pixel's height and width."""
    height, width = pixel_size_m if isinstance(pixel_size_m, Sequence) else (pixel_size_m,) * 2
    if not (0 < height < math.inf and 0 < width < math.inf):
        raise InputError(f"pixel_size_m={pixel_size_m} is out of range; choose more than 0.")
    return float(height), float(width)
