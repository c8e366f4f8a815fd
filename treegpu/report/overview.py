"""A scene at the size of a report, pieced together from its tiles."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from treegpu.io.grid import Grid, Window
from treegpu.io.raster import strips

_SIDE = 1600
_INSET = 400
_INSETS = 3


def thinned(values: NDArray[Any], core: Window, shape: tuple[int, int]) -> NDArray[Any]:
    """What a tile's ``(..., rows, cols)`` core gives to the overview of a scene of ``shape``."""
    step = math.ceil(max(shape) / _SIDE)
    return values[..., -core.top % step :: step, -core.left % step :: step].copy()


def thinned_grid(grid: Grid) -> Grid:
    """The grid of a scene's overview."""
    step = math.ceil(max(grid.shape) / _SIDE)
    return grid.derived(
        Affine.scale(step), (math.ceil(grid.shape[0] / step), math.ceil(grid.shape[1] / step))
    )


def read_thinned(read: Callable[[Window], NDArray[Any]], grid: Grid) -> NDArray[Any]:
    """The overview of a layer, read in strips."""
    return np.concatenate([thinned(read(own), own, grid.shape) for own in strips(grid)])


def insets(shape: tuple[int, int]) -> list[Window]:
    """The windows along its diagonal that a scene too large for a report shows in full."""
    if max(shape) <= _SIDE:
        return []
    rows, cols = (min(_INSET, side) for side in shape)
    shares = ((k + 1) / (_INSETS + 1) for k in range(_INSETS))
    return [
        Window(int(f * (shape[0] - rows)), int(f * (shape[1] - cols)), rows, cols) for f in shares
    ]


class Overview:
    """Some layers of a scene, thinned; NaN until their tiles arrive."""

    def __init__(self, shape: tuple[int, int], layers: int = 3) -> None:
        self.step = math.ceil(max(shape) / _SIDE)
        self.values = np.full(
            (layers, *(math.ceil(side / self.step) for side in shape)), np.nan, "f4"
        )

    def add(self, core: Window, part: NDArray[Any]) -> None:
        """Place a tile's :func:`thinned` values."""
        top, left = (math.ceil(start / self.step) for start in core[:2])
        self.values[:, top : top + part.shape[1], left : left + part.shape[2]] = part
